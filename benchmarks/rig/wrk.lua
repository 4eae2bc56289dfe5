-- Arguments: a file of bodies, a prefix for ids or "-" for none, and the mean pause in milliseconds.

local bodies, sent = {}, 0
wrk.method = 'POST'

function init(arguments)
  local file, prefix, pause = arguments[1], arguments[2], tonumber(arguments[3])
  for line in io.lines(file) do bodies[#bodies + 1] = line end
  function body()
    sent = sent + 1
    local plain = bodies[sent % #bodies + 1]
    return prefix == '-' and plain or string.format('{"id":"%s-%d",%s', prefix, sent, plain:sub(2))
  end
  function delay() return math.floor(2 * pause * math.random() + 0.5) end
  if pause == 0 then delay = nil end
end

function request() return wrk.format(nil, nil, nil, body()) end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  local percentiles = latency:percentile(50) .. ' ' .. latency:percentile(99)
  print(summary.requests .. ' ' .. summary.duration .. ' ' .. failed .. ' ' .. percentiles)
end
