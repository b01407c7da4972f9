"""Runs the migrations inside the transaction that `versioning.migrate` is given."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
context.run_migrations()
