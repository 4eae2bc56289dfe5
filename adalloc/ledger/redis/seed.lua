-- Raise the sample's counts to a log's, so that loading it twice does not double its traffic.
-- ARGV[1] is the JSON of each bucket and its events.

local buckets, counts = KEYS[1] .. 'sample-slots', KEYS[1] .. 'sample-counts'
for _, each in ipairs(cjson.decode(ARGV[1])) do
  local bucket, events = unpack(each)
  local is_kept = redis.call('ZSCORE', buckets, bucket)
  if is_kept and events > tonumber(redis.call('HGET', counts, bucket) or 0) then
    redis.call('HSET', counts, bucket, events)
  end
end
