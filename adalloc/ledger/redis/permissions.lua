-- Those of the commands in ARGV that this user may not run. A refusal in mid-script would leave
-- half a commit behind, so a worker asks before it starts. Redis before version 7 cannot say.

local key, refused = KEYS[1] .. 'state', {}
local known, may_run = pcall(function() return redis.acl_check_cmd end)
for _, command in ipairs(known and may_run and ARGV or {}) do
  for count = 4, 1, -1 do -- some versions insist on a number of arguments that the command takes
    local is_valid, is_allowed = pcall(may_run, command, unpack({key, key, key, key}, 1, count))
    if is_valid then
      if not is_allowed then refused[#refused + 1] = command end
      break
    end
  end
end
return refused
