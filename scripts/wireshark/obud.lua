-- A Wireshark dissector for obud's sealed frames: protocols 1 and 2, every profile.
-- It cuts a frame into its fields, and verifies nothing, since that needs keys.
--
--   tshark -X lua_script:obud.lua -r air.pcap -Y obud -O obud
--
-- docs/wireshark.md lists the fields, and docs/protocol.md defines them.
--
-- WSMP has no table for a dissector to join, and Wireshark opens the IEEE 1609.2
-- envelope on only a few PSIDs. So this is a post-dissector that reads both itself.

local obud = Proto("obud", "obud sealed message")

local PROFILES = { "basic", "bound", "guarded", "compact" }
local CONTROL_PSID = 0x405A
local CONTROL_KINDS = { "blacklist entry", "cluster" }
local TICKS_PER_SECOND = 10
local MAX_SEALED = 2304

local fields = {
	version = ProtoField.uint8("obud.version", "Protocol version"),
	profile = ProtoField.uint8("obud.profile", "Profile", base.DEC, PROFILES),
	psid = ProtoField.uint32("obud.psid", "PSID", base.HEX),
	payload = ProtoField.bytes("obud.payload", "Payload"),
	length = ProtoField.uint16("obud.length", "Payload length"),
	control_kind = ProtoField.uint8("obud.control.kind", "Control message", base.DEC, CONTROL_KINDS),
	control_body = ProtoField.bytes("obud.control.body", "Body"),
	tick = ProtoField.uint64("obud.tick", "Tick"),
	time = ProtoField.absolute_time("obud.time", "Sealed at", base.UTC),
	period = ProtoField.uint64("obud.period", "Period"),
	nonce = ProtoField.bytes("obud.nonce", "Nonce"),
	residue = ProtoField.bytes("obud.residue", "Residue"),
	mark = ProtoField.bytes("obud.mark", "Mark"),
	masked = ProtoField.bytes("obud.masked", "Masked handle"),
	tags = ProtoField.bytes("obud.tags", "Tags"),
	vno = ProtoField.bytes("obud.vno", "Vno"),
	suffix = ProtoField.bytes("obud.suffix", "Suffix"),
}
obud.fields = fields

local experts = {
	size = ProtoExpert.new("obud.bad_size", "No sealed message of this profile has this size; check the obud preferences",
		expert.group.MALFORMED, expert.severity.WARN),
	time = ProtoExpert.new("obud.bad_time", "The tick is over a day from the capture's time; check the obud preferences, and both clocks",
		expert.group.PROTOCOL, expert.severity.WARN),
}
obud.experts = experts

-- A frame does not state these, so they must be those given to `aad init`.
obud.prefs.classes = Pref.uint("Classes", 4, "With the next, this sets the size of the residue")
obud.prefs.class_primes = Pref.uint("Primes in a class", 2, "With the last, this sets the size of the residue")
obud.prefs.threshold = Pref.uint("Threshold", 8, "In protocol 2, this sets the size of the tags")
obud.prefs.period = Pref.uint("Period, in seconds", 300, "Only obud.period depends on it")

-- A Cursor reads a Lua string. Past the end it reads zeros, and `at` goes on counting.
local Cursor = {}
Cursor.__index = Cursor

local function cursor(bytes)
	return setmetatable({ bytes = bytes, at = 0, limit = #bytes }, Cursor)
end

function Cursor:left() return self.limit - self.at end

function Cursor:peek(ahead)
	local at = self.at + (ahead or 0)
	return at < self.limit and self.bytes:byte(at + 1) or 0
end

function Cursor:skip(size) self.at = self.at + size end

function Cursor:uint(size)
	local value = 0
	for i = 0, size - 1 do value = value * 256 + self:peek(i) end
	self:skip(size)
	return value
end

-- narrow ends the cursor after size bytes. It returns false if they are not there.
function Cursor:narrow(size)
	if size < 0 or size > self:left() then return false end
	self.limit = self.at + size
	return true
end

-- wsmp_length reads a length or count of WSMP version 3.
function Cursor:wsmp_length()
	if self:peek() < 0x80 then return self:uint(1) end
	if self:peek() < 0xC0 then return self:uint(2) - 0x8000 end
	self.at = self.limit + 1
	return 0
end

function Cursor:psid()
	local first = self:peek()
	if first < 0x80 then return self:uint(1) end
	if first < 0xC0 then return self:uint(2) - 0x8000 + 0x80 end
	if first < 0xE0 then return self:uint(3) - 0xC00000 + 0x4080 end
	if first < 0xF0 then return self:uint(4) - 0xE0000000 + 0x204080 end
end

function Cursor:skip_extension()
	for _ = 1, self:wsmp_length() do
		if self:left() < 0 then return end
		self:skip(1)
		self:skip(self:wsmp_length())
	end
end

local function open_wsmp3(c)
	if c:uint(1) == 0x0B then c:skip_extension() end
	local tpid = c:uint(1)
	local psid = c:psid()
	if tpid == 1 then c:skip_extension() end
	return tpid <= 1 and c:narrow(c:wsmp_length()) and psid
end

local function open_wsmp2(c)
	c:skip(1)
	local psid = c:psid()
	while c:left() > 0 and (c:peek() < 0x80 or c:peek() > 0x82) do c:skip(2 + c:peek(1)) end
	local in_control = c:uint(1) == 0x81 -- WSMP-S starts the data with a control field
	if not c:narrow(c:uint(2) % 0x1000) then return end
	while in_control do in_control = c:uint(1) >= 0x80 end
	return c:left() >= 0 and psid
end

-- open_wsmp narrows the cursor to a WSM's data, and returns its PSID.
local function open_wsmp(c)
	local first = c:peek()
	if first == 0x03 or first == 0x0B then return open_wsmp3(c) end
	if first == 0x02 then return open_wsmp2(c) end
end

-- open_envelope narrows the cursor to unsecured data, or leaves it if there is no
-- envelope. It returns false for any other, such as a signed one.
local function open_envelope(c)
	local tag = c:peek(1)
	if c:peek() ~= 3 or tag < 0x80 or tag > 0x84 then return true end
	c:skip(2)
	local size = c:uint(1)
	if tag ~= 0x80 or size == 0x80 or size > 0x84 then return false end
	return c:narrow(size < 0x80 and size or c:uint(size - 0x80))
end

-- open_datagram skips a C-V2X modem's reports, and the family byte of IEEE 1609.
local function open_datagram(c)
	while c:peek() == 0xFF do
		c:skip(1)
		while c:left() > 0 and c:peek() ~= 1 do c:skip(c:peek() == 0 and 1 or 2 + c:peek(1)) end
		c:skip(1)
	end
	return c:uint(1) == 1
end

-- trailer lists the fields between the tick and the suffix, and returns the whole size.
local function trailer(version, profile)
	local name, prefs = PROFILES[profile], obud.prefs
	local has_tags = name == "guarded" or name == "compact"
	local parts = {
		{ fields.nonce, 8 },
		{ fields.residue, name ~= "compact" and 32 * prefs.classes * prefs.class_primes or 0 },
		{ fields.mark, 8 },
		{ fields.masked, has_tags and 12 or 0 },
		{ fields.tags, has_tags and (version == 1 and 32 or 4 * prefs.threshold) or 0 },
		{ fields.vno, 16 },
	}
	local size = 5 + 2
	for _, part in ipairs(parts) do size = size + part[2] end
	return parts, size
end

local function add_payload(tree, sealed, size, psid)
	tree:add(fields.length, size):set_generated()
	if size == 0 then return end
	local item = tree:add(fields.payload, sealed:range(0, size))
	if psid ~= CONTROL_PSID or size < 3 or sealed:range(0, 2):string() ~= "ob" then return end
	item:add(fields.control_kind, sealed:range(2, 1))
	if size > 3 then item:add(fields.control_body, sealed:range(3, size - 3)) end
	return CONTROL_KINDS[sealed:range(2, 1):uint()] or "control message"
end

local function add_tick(tree, range, version, captured)
	local tick = range:uint64():tonumber()
	local seconds = math.floor(tick / TICKS_PER_SECOND)
	local item = tree:add(fields.tick, range)
	if obud.prefs.period > 0 then
		item:add(fields.period, range, UInt64(math.floor(seconds / obud.prefs.period))):set_generated()
	end
	if version == 2 then
		item:append_text(" (masked: only its period is true)")
	elseif seconds < 2 ^ 32 then
		item:add(fields.time, range, NSTime(seconds, math.floor(tick % TICKS_PER_SECOND * 1e8))):set_generated()
	end
	if math.abs(seconds - captured) > 24 * 3600 then item:add_proto_expert_info(experts.time) end
end

local function dissect_sealed(sealed, psid, pinfo, root)
	local suffix = sealed:range(sealed:len() - 2, 2)
	local profile, version = suffix:range(0, 1):uint() - 0xA0, suffix:range(1, 1):uint() - 0xB0
	if not PROFILES[profile] or (version ~= 1 and version ~= 2) then return end

	local tree = root:add(obud, sealed)
	tree:add(fields.version, suffix:range(1, 1), version)
	tree:add(fields.profile, suffix:range(0, 1), profile)
	tree:add(fields.psid, psid):set_generated()
	local info = string.format("PSID 0x%x, protocol %d, %s", psid, version, PROFILES[profile])
	local parts, size = trailer(version, profile)
	local at = sealed:len() - size
	if at < 0 or sealed:len() > MAX_SEALED then
		tree:add_proto_expert_info(experts.size)
		info = info .. ", wrong size"
	else
		info = info .. ", " .. (add_payload(tree, sealed, at, psid) or string.format("%d-byte payload", at))
		add_tick(tree, sealed:range(at, 5), version, pinfo.abs_ts)
		at = at + 5
		for _, part in ipairs(parts) do
			if part[2] > 0 then tree:add(part[1], sealed:range(at, part[2])) end
			at = at + part[2]
		end
	end
	tree:add(fields.suffix, suffix)
	tree:append_text(", " .. info)
	pinfo.cols.protocol:set("obud")
	pinfo.cols.info:set(info)
end

local wsmp_field, udp_field = Field.new("wsmp"), Field.new("udp.payload")

function obud.dissector(_, pinfo, root)
	local wsmp = wsmp_field()
	local start = wsmp or udp_field()
	if not start or start.offset >= start.source:len() then return end
	local packet = start.source:range(start.offset)
	local c = cursor(packet:raw())
	if not wsmp and not open_datagram(c) then return end
	local psid = open_wsmp(c)
	if psid and open_envelope(c) and c:left() >= 2 then
		dissect_sealed(packet:range(c.at, c:left()), psid, pinfo, root)
	end
end

register_postdissector(obud)
