-- Read a part of a ledger table, from an offset on: its bytes, and where they start and end.
-- For a commit that charges a few rows of many, this is cheaper than reading the table.
-- It stands apart since only the API needs the right to GETRANGE.

local function read_window(key, offset)
  local WINDOW = 4096
  return redis.call('GETRANGE', key, offset, offset + WINDOW - 1), offset, offset + WINDOW
end
