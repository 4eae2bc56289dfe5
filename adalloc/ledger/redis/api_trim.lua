-- Drop the oldest outboxes of a backlog, unless another process has changed its start meanwhile.
-- ARGV: the source, how many they are, their bytes, and the SHA-1 of the last of them.

local key, sizes = KEYS[1] .. 'backlog:' .. ARGV[1], KEYS[1] .. 'backlogs'
local last = redis.call('LRANGE', key, ARGV[2] - 1, ARGV[2] - 1)[1]
if not last or redis.sha1hex(last) ~= ARGV[4] then return end
redis.call('LTRIM', key, ARGV[2], -1)
if redis.call('HINCRBY', sizes, ARGV[1], '-' .. ARGV[3]) <= 0 then
  redis.call('HDEL', sizes, ARGV[1])
end
