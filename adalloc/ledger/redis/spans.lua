-- Make the tables of spans, such as weeks, from the tables of their dates.

-- `wanted` is from editing.spans_to_sum. Returns the sums by table; or nil if there is a date that it lacks.
local function summed_spans(prefix, wanted)
  local spans = {}
  if wanted == '' then return spans end
  wanted = cjson.decode(wanted)
  for _, name in ipairs(redis.call('ZRANGE', prefix .. 'sheets', 0, -1)) do
    if not wanted[name] then return nil end
    for span, last_day in pairs(wanted[name]) do
      spans[span] = spans[span] or {last_day = last_day}
      local sums, stored = spans[span], redis.call('GET', prefix .. 'ledger:' .. name) or ''
      for at = 1, #stored / 8 do
        sums[at] = (sums[at] or 0) + struct.unpack('<i8', stored, 8 * at - 7)
      end
    end
  end
  return spans
end

local function write_spans(prefix, spans)
  for name, sums in pairs(spans) do
    for at = 1, #sums do sums[at] = struct.pack('<i8', sums[at]) end
    redis.call('SET', prefix .. 'ledger:' .. name, table.concat(sums))
    redis.call('ZADD', prefix .. 'sheets', sums.last_day, name)
  end
end
