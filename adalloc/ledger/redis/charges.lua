-- As `read_window` does, for all of a table.
local function read_whole(key)
  return redis.call('GET', key) or '', 0, math.huge
end

-- Add packed charges, in the order of their counters, to a table of the ledger.
-- Returns runs of bytes to write, each with its offset; or nil if a limit would be passed.
-- Counters that lie near each other share a run, since a command costs more than the bytes between.
local function charged(key, charges, read_table)
  local CHARGE, COUNTER = '<ddd', '<i8' -- a counter's place in the table, the amount, its limit
  local CHARGE_BYTES, COUNTER_BYTES, NEAR = 24, 8, 256
  local read, write, slice = struct.unpack, struct.pack, string.sub

  local size = (read(CHARGE, charges, #charges - CHARGE_BYTES + 1) + 1) * COUNTER_BYTES
  local stored, from, to = '', 0, 0

  local runs, run, pieces, reached = {}, nil, 0, -math.huge
  for at = 1, #charges, CHARGE_BYTES do
    local place, amount, limit = read(CHARGE, charges, at)
    local offset = place * COUNTER_BYTES
    if offset >= to then
      stored, from, to = read_table(key, math.max(0, offset - NEAR))
      local missing = math.min(to, size) - from - #stored
      if missing > 0 then stored = stored .. string.rep('\0', missing) end
    end
    local count = read(COUNTER, stored, offset - from + 1) + amount
    if amount > 0 and count > limit then return nil end
    if offset - reached > NEAR then
      run, pieces = {offset = offset}, 0
      runs[#runs + 1] = run
    elseif offset > reached then
      pieces = pieces + 1
      run[pieces] = slice(stored, reached - from + 1, offset - from)
    end
    pieces, reached = pieces + 1, offset + COUNTER_BYTES
    run[pieces] = write(COUNTER, count)
  end
  return runs
end
