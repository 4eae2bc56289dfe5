-- Drop the oldest unsent changes, unless another process has dropped them meanwhile.
-- ARGV: how many they are, and the SHA-1 of the last of them.

local key = KEYS[1] .. 'unsent-changes'
local last = redis.call('LRANGE', key, ARGV[1] - 1, ARGV[1] - 1)[1]
if last and redis.sha1hex(last) == ARGV[2] then redis.call('LTRIM', key, ARGV[1], -1) end
