-- Wireshark dissector for the rate record, in TCP options and in UDP.
-- Copy it to ~/.local/lib/wireshark/plugins, or run: tshark -X lua_script:router-ctl.lua

local rctl = Proto("rctl", "router-ctl rate record")
local UDP_PORT = 52430
local UDP_PREFIX = 0x5243544c
local TCP_PREFIX = 0xfd105243
local BITS_PER_SECOND_AT_UNIT_PRICE = 32768e9

local fields = {
    version = ProtoField.uint8("rctl.version", "Version", base.DEC, nil, 0xf0),
    probe = ProtoField.bool("rctl.probe", "Probe", 8, nil, 0x02),
    request = ProtoField.bool("rctl.request", "Request", 8, nil, 0x01),
    weight = ProtoField.uint8("rctl.weight", "Weight"),
    rtt = ProtoField.uint32("rctl.rtt_us", "Round trip (microseconds)"),
    price = ProtoField.uint32("rctl.price", "Price (ns per 4096 bytes)"),
    rate = ProtoField.double("rctl.rate_bps", "Rate for a weight of 1 (bit/s)"),
    complement = ProtoField.uint16("rctl.complement", "Complement", base.HEX),
    echo = ProtoField.double("rctl.echo", "Echoed price"),
    echo_rate = ProtoField.double("rctl.echo_rate_bps", "Echoed rate for a weight of 1 (bit/s)"),
}
rctl.fields = fields

local function add_rate(tree, field, range, price)
    if price > 0 then
        tree:add(field, range, math.floor(BITS_PER_SECOND_AT_UNIT_PRICE / price)):set_generated()
    end
end

local function add_record(record, root)
    local tree = root:add(rctl, record)
    tree:add(fields.version, record(0, 1))
    if record(0, 1):bitfield(0, 4) ~= 1 then
        return
    end
    tree:add(fields.probe, record(0, 1))
    tree:add(fields.request, record(0, 1))
    tree:add(fields.weight, record(1, 1))
    tree:add(fields.rtt, record(2, 2), record(2, 2):uint() * 16)
    tree:add(fields.price, record(4, 4))
    add_rate(tree, fields.rate, record(4, 4), record(4, 4):uint())
    tree:add(fields.complement, record(8, 2))
    local echo = record(10, 2)
    local echoed = echo:bitfield(5, 11) * 2 ^ echo:bitfield(0, 5)
    tree:add(fields.echo, echo, echoed)
    add_rate(tree, fields.echo_rate, echo, echoed)
end

function rctl.dissector(payload, packet, root)
    if payload:len() < 16 or payload(0, 4):uint() ~= UDP_PREFIX then
        return 0
    end
    packet.cols.protocol = "RCTL"
    add_record(payload(4, 12), root)
    return payload:len()
end
DissectorTable.get("udp.port"):add(UDP_PORT, rctl)

-- Wireshark owns the experimental option kinds, so the TCP record is found afterwards.
local option_finder = Proto("rctl_tcp", "router-ctl TCP option")
local tcp_options = Field.new("tcp.options")

function option_finder.dissector(_, _, root)
    for _, field in ipairs({ tcp_options() }) do
        local options, at = field.range, 0
        while at + 16 <= options:len() do
            local kind, length = options(at, 1):uint(), options(at + 1, 1):uint()
            if options(at, 4):uint() == TCP_PREFIX then
                add_record(options(at + 4, 12), root)
            end
            if kind == 0 or (kind ~= 1 and length < 2) then
                break
            end
            at = at + (kind == 1 and 1 or length)
        end
    end
end
register_postdissector(option_finder)
