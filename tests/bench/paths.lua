-- A wrk script. Arguments: PREFIX COUNT. It asks for PREFIX0 to PREFIX(COUNT - 1) in a scattered order that
-- visits each once before any repeats; a COUNT of 0 never repeats.
local before, after, count
local n = 0

function init(args)
  before, after = wrk.format(nil, args[1] .. "@"):match("^(.-)@(.*)$")
  count = tonumber(args[2])
end

function request()
  n = count == 0 and n + 1 or (n + 1000003) % count
  return before .. n .. after
end
