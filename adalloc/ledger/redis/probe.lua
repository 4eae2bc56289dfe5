-- A write that leaves nothing behind. A replica that has it has everything before it.

local key = KEYS[1] .. 'probe'
redis.call('DEL', key) -- so that a full Redis takes the rest: see replace_campaigns.lua
redis.call('SET', key, 1)
return redis.call('DEL', key)
