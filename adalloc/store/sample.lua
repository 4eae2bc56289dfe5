-- Trim the sample after events were added to it. ARGV[1] is the JSON of sample.Trimming.
-- Returns each of its buckets that is full, and the draw above which it takes no event.

local prefix, sample = KEYS[1], cjson.decode(ARGV[1])
local buckets, sizes, cutoffs = prefix .. 'sample-slots', prefix .. 'sample-sizes', {}
local PAGE = 64 -- events read at a time, since each may be large

local function bytes_of(key, count)
  local bytes = 0
  for first = 0, count - 1, PAGE do
    for _, event in ipairs(redis.call('ZRANGE', key, first, first + PAGE - 1)) do
      bytes = bytes + #event
    end
  end
  return bytes
end

-- Drop the highest draws until the rest fit, as model/sample.py describes. Returns the cutoff.
local function trim(bucket, room, added_count, added_bytes)
  local key, stored = prefix .. 'sample:' .. bucket, redis.call('HGET', sizes, bucket)
  local was = stored and cjson.decode(stored) or {count = 0, bytes = 0}
  local count, bytes, cutoff = redis.call('ZCARD', key), was.bytes, was.cutoff
  if count == was.count + added_count then
    bytes = bytes + added_bytes
  elseif count ~= was.count then -- some were there already, or another process has added its own
    bytes = bytes_of(key, count)
  end

  local function drop_one_page()
    local last = math.min(math.max(count - room.events, 1), PAGE)
    local highest, kept = redis.call('ZREVRANGE', key, 0, last, 'WITHSCORES'), count
    for at = 1, #highest, 2 do
      local draw = highest[at + 1]
      local is_past_cutoff = cutoff and tonumber(draw) > tonumber(cutoff)
      local fits = kept == 1 or (kept <= room.events and bytes <= room.bytes)
      if fits and not is_past_cutoff then break end
      kept, bytes = kept - 1, bytes - #highest[at]
      if not is_past_cutoff then cutoff = draw end
    end
    if kept < count then redis.call('ZREMRANGEBYRANK', key, kept, -1) end
    local may_be_more = kept > 0 and count - kept == #highest / 2
    count = kept
    return may_be_more
  end
  while drop_one_page() do end

  -- A draw stays text, because cjson would round it.
  redis.call('HSET', sizes, bucket, cjson.encode({count = count, bytes = bytes, cutoff = cutoff}))
  return cutoff
end

for _, added in ipairs(sample.added) do
  local bucket = added.bucket
  if redis.call('ZADD', buckets, bucket, bucket) == 1 then
    local aged = redis.call('ZREVRANGE', buckets, sample.full_buckets, sample.full_buckets)[1]
    if aged and tonumber(aged) ~= bucket then trim(aged, sample.thin, 0, 0) end
    for _, old in ipairs(redis.call('ZREVRANGE', buckets, sample.kept_buckets, -1)) do
      redis.call('DEL', prefix .. 'sample:' .. old)
      redis.call('HDEL', prefix .. 'sample-counts', old)
      redis.call('HDEL', sizes, old)
      redis.call('ZREM', buckets, old)
    end
  end

  local age = redis.call('ZREVRANK', buckets, bucket)
  if age then
    local room = age < sample.full_buckets and sample.full or sample.thin
    local cutoff = trim(bucket, room, added.events, added.bytes)
    if cutoff then cutoffs[#cutoffs + 1] = {bucket, cutoff} end
  end
end
return cutoffs
