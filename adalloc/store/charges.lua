-- Add packed charges, in the order of their rows, to a table of the ledger.
-- Returns runs of bytes to write, each with its offset; or nil if a limit would be passed.
-- Rows that lie near each other share a run, since a command costs more than the bytes between.

local function charged(stored, charges)
  local CHARGE, ROW = '<ddddd', '<i8i8' -- row, money, wins and their limits; money and wins
  local CHARGE_BYTES, ROW_BYTES, NEAR = 40, 16, 256
  local read, write, slice = struct.unpack, struct.pack, string.sub

  local last_row = read(CHARGE, charges, #charges - CHARGE_BYTES + 1)
  local missing = (last_row + 1) * ROW_BYTES - #stored
  if missing > 0 then stored = stored .. string.rep('\0', missing) end

  local runs, run, pieces, reached = {}, nil, 0, -math.huge
  for at = 1, #charges, CHARGE_BYTES do
    local row, money, wins, money_limit, wins_limit = read(CHARGE, charges, at)
    local offset = row * ROW_BYTES
    local spent, won = read(ROW, stored, offset + 1)
    if (money > 0 and spent + money > money_limit) or (wins > 0 and won + wins > wins_limit) then
      return nil
    end
    if offset - reached > NEAR then
      run, pieces = {offset = offset}, 0
      runs[#runs + 1] = run
    elseif offset > reached then
      pieces = pieces + 1
      run[pieces] = slice(stored, reached + 1, offset)
    end
    pieces, reached = pieces + 1, offset + ROW_BYTES
    run[pieces] = write(ROW, spent + money, won + wins)
  end
  return runs
end
