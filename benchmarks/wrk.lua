-- Sends the paths of a file in order, and starts again at its end.
-- Arguments: the method, that file, and a file with the body to send or to expect.

local method, body
local paths, threads = {}, {}
sent, wrong = 0, 0

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  method = arguments[1]
  for path in io.lines(arguments[2]) do
    table.insert(paths, path)
  end
  body = assert(io.open(arguments[3], "rb")):read("*a")
end

function request()
  sent = sent + 1
  return wrk.format(method, paths[(sent - 1) % #paths + 1], nil, method == "PUT" and body or nil)
end

function response(status, _, received)
  if status ~= 200 or (method == "GET" and received ~= body) then
    wrong = wrong + 1
    if wrong == 1 then
      print("The first wrong answer:", status, string.format("%q", received:sub(1, 400)))
    end
  end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"sent": %d, "answered": %d, "wrong": %d, "broken": %d, "microseconds": %d, "p99": %d}',
    threads[1]:get("sent"), summary.requests, threads[1]:get("wrong"),
    errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration, latency:percentile(99)
  ))
end
