-- Trim the sample after events were added to it. ARGV[1] is the JSON of sample.Trimming.
-- Returns each of its buckets that is full, with its cutoff.

local prefix, sample = KEYS[1], cjson.decode(ARGV[1])
local buckets, sizes, cutoffs = prefix .. 'sample-slots', prefix .. 'sample-sizes', {}
local PAGE = 64 -- events read at a time, since each may be large

-- The bytes of a bucket's events, from this rank to the last.
local function bytes_from(key, rank)
  local bytes = 0
  for first = rank, redis.call('ZCARD', key) - 1, PAGE do
    for _, event in ipairs(redis.call('ZRANGE', key, first, first + PAGE - 1)) do
      bytes = bytes + #event
    end
  end
  return bytes
end

-- Drop the highest draws until the rest fit, as model/sample.py describes. Returns the cutoff: the
-- lowest draw that has ever not fitted.
local function trim(bucket, room, added_count, added_bytes)
  local key, stored = prefix .. 'sample:' .. bucket, redis.call('HGET', sizes, bucket)
  local was = stored and cjson.decode(stored) or {count = 0, bytes = 0}
  local count, bytes, cutoff = redis.call('ZCARD', key), was.bytes, was.cutoff
  if count == was.count + added_count then
    bytes = bytes + added_bytes
  elseif count ~= was.count then -- some were there already, or another process has added its own
    bytes = bytes_from(key, 0)
  end

  while count > 0 do
    local rank = math.min(count - 1, room.events)
    local draw = redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2]
    if not cutoff or tonumber(draw) <= tonumber(cutoff) then
      if count == 1 or (count <= room.events and bytes <= room.bytes) then break end
      cutoff = draw
    end
    count, bytes = rank, bytes - bytes_from(key, rank)
    redis.call('ZREMRANGEBYRANK', key, rank, -1)
  end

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
