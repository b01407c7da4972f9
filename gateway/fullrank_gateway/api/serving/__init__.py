"""The HTTP/1.1 server of REST and S3, on the parser of httptools."""
