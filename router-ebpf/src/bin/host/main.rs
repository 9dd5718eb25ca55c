//! The host agent's programs: they carry the rate record in a TCP option, and pace each connection
//! at the rate that comes back. The decisions are in `router_common::agent`.

#![no_std]
#![no_main]

mod governed;
mod ops;
mod socket;

use core::ffi::c_void;

use aya_ebpf::Global;
use aya_ebpf::bindings::{
    BPF_F_NO_PREALLOC, BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB, BPF_SOCK_OPS_HDR_OPT_LEN_CB,
    BPF_SOCK_OPS_PARSE_HDR_OPT_CB, BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG,
    BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, BPF_SOCK_OPS_STATE_CB, BPF_SOCK_OPS_STATE_CB_FLAG,
    BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_SOCK_OPS_TCP_LISTEN_CB, BPF_SOCK_OPS_WRITE_HDR_OPT_CB,
    BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG, BPF_TCP_CLOSE,
};
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::btf_maps::{LpmTrie, ProgramArray};
use aya_ebpf::helpers::generated::bpf_skc_to_tcp_sock;
use aya_ebpf::macros::{btf_map, sock_ops};
use aya_ebpf::programs::SockOpsContext;
use router_common::agent::{Stage, Terms, window_for};
use router_common::record::{Echo, Intent, Record};

use crate::governed::Governed;
use crate::ops::{Ops, Segment};
use crate::socket::Socket;

router_ebpf::object_boilerplate!();

const WRITE_OPTION: u32 = BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG;
const ALL_CALLBACKS: u32 =
    WRITE_OPTION | BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG | BPF_SOCK_OPS_STATE_CB_FLAG;
const USUAL_INITIAL_WINDOW: u32 = 10;
/// A window for the SYN alone. See `connect`.
const HANDSHAKE_WINDOW: u32 = 16_384;

#[unsafe(no_mangle)]
static TERMS: Global<Terms> = Global::new(Terms { min_bytes_per_second: 0, weight: 1 });

/// IPv6 prefixes, and IPv4 prefixes in their mapped form.
#[btf_map]
static PEERS: LpmTrie<[u32; 4], u8, 1024, { BPF_F_NO_PREALLOC as usize }> = LpmTrie::new();

/// Holds `host_serve` for as long as the agent lives: the kernel empties it when the agent exits.
#[btf_map]
static SERVING: ProgramArray<1> = ProgramArray::new();

/// The attached program. Once the agent is gone, however it went, all that is left of it is to give
/// each connection back to TCP.
#[sock_ops]
fn host_entry(ctx: SockOpsContext) -> u32 {
    // SAFETY: the array holds a sockops program or nothing.
    unsafe { SERVING.tail_call(&ctx, 0) };
    let ops = Ops(ctx.ops);
    if let Some(governed) = Governed::of(ops.sk()) {
        governed.release(ops.socket());
    }
    1
}

#[sock_ops]
fn host_serve(ctx: SockOpsContext) -> u32 {
    let ops = Ops(ctx.ops);
    match ops.op() {
        BPF_SOCK_OPS_HDR_OPT_LEN_CB => reserve(ops),
        BPF_SOCK_OPS_WRITE_HDR_OPT_CB => write(ops),
        BPF_SOCK_OPS_PARSE_HDR_OPT_CB => parse(ops),
        BPF_SOCK_OPS_TCP_CONNECT_CB => connect(ops),
        BPF_SOCK_OPS_TCP_LISTEN_CB => listen(ops),
        BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB => connected(ops),
        BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB => accepted(ops),
        BPF_SOCK_OPS_STATE_CB if ops.argument::<1>() == BPF_TCP_CLOSE => {
            Governed::of(ops.sk()).map(|governed| governed.release(ops.socket()))
        }
        _ => None,
    };
    1
}

/// Gives back every connection in the reader's network namespace, idle ones too.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/tcp")]
extern "C" fn host_release(ctx: &[*mut c_void; 2]) -> i32 {
    let common = ctx[1];
    if !common.is_null() {
        // SAFETY: the second field of the iterator's context is a socket.
        let sk = unsafe { bpf_skc_to_tcp_sock(common) }.cast();
        if let Some(governed) = Governed::of(sk) {
            governed.release(Socket(sk));
        }
    }
    0
}

#[inline(always)]
fn connect(ops: Ops) -> Option<()> {
    (is_peer(ops) && ops.claim()).then_some(())?;
    Governed::create(ops.sk())?;
    ops.enable(ALL_CALLBACKS);
    ops.socket().widen_receive_window();
    // TCP derives the first round trip's pacing rate from the window that it has when the SYN-ACK
    // arrives, and a cap can only lower that rate. It resets the window straight afterwards.
    ops.socket().set_initial_window(HANDSHAKE_WINDOW);
    Some(())
}

#[inline(always)]
fn listen(ops: Ops) -> Option<()> {
    ops.enable(WRITE_OPTION);
    ops.socket().widen_receive_window();
    Some(())
}

#[inline(always)]
fn connected(ops: Ops) -> Option<()> {
    let governed = Governed::of(ops.sk())?;
    match (governed.flow.stage, ops.record(Segment::Current)) {
        (Stage::SynSent, Some(record)) => return start(ops, governed, &record),
        (Stage::SynSent, None) => governed.flow.stage = Stage::Offering,
        _ => ops.disable(ALL_CALLBACKS),
    }
    Some(())
}

#[inline(always)]
fn accepted(ops: Ops) -> Option<()> {
    ops.is_unclaimed().then_some(())?;
    if !is_peer(ops) {
        // The connection has inherited this from its listener.
        ops.disable(WRITE_OPTION);
        return None;
    }
    ops.claim();
    let governed = Governed::create(ops.sk())?;
    governed.flow.stage = Stage::Quiet;
    ops.enable(ALL_CALLBACKS);
    start(ops, governed, &ops.record(Segment::Current)?)
}

/// Starts a connection at the rate that its handshake was told.
#[inline(always)]
fn start(ops: Ops, governed: &mut Governed, record: &Record) -> Option<()> {
    governed.flow.on_record(record);
    let connection = ops.connection();
    let rate = governed.flow.allowed_rate(&TERMS.load(), &connection)?;
    governed.cap(ops.socket(), rate);
    ops.socket().set_initial_window(window_for(rate, &connection).max(USUAL_INITIAL_WINDOW));
    Some(())
}

#[inline(always)]
fn parse(ops: Ops) -> Option<()> {
    let governed = Governed::of(ops.sk())?;
    if !governed.flow.on_record(&ops.record(Segment::Current)?) {
        return None;
    }
    let connection = ops.connection();
    let Some(rate) = governed.flow.allowed_rate(&TERMS.load(), &connection) else {
        governed.release(ops.socket());
        return None;
    };
    governed.cap(ops.socket(), rate);
    if governed.flow.should_reopen(rate, &connection, ops.window(), ops.threshold()) {
        ops.socket().restart_slow_start();
    }
    Some(())
}

#[inline(always)]
fn reserve(ops: Ops) -> Option<()> {
    if ops.sk().is_null() {
        return syn_record(ops).map(|_| ops.reserve_option());
    }
    let flow = &mut Governed::of(ops.sk())?.flow;
    if flow.stage == Stage::SynSent && ops.is_syn() {
        flow.stage = Stage::SynRepeated;
    }
    flow.on_segment();
    flow.sends_option().then(|| ops.reserve_option())
}

#[inline(always)]
fn write(ops: Ops) -> Option<()> {
    let terms = TERMS.load();
    if ops.sk().is_null() {
        let echo = Echo::of(syn_record(ops)?.price);
        ops.write_option(&Record {
            intent: Intent::Probe,
            weight: terms.weight as u8,
            echo,
            ..Record::default()
        });
        return Some(());
    }
    let governed = Governed::of(ops.sk()).filter(|governed| governed.flow.sends_option())?;
    let record = governed.flow.on_send(&terms, &ops.connection(), ops.payload_bytes());
    ops.write_option(&record);
    (!governed.flow.has_price()).then(|| governed.release(ops.socket()))
}

/// The record of the SYN that a SYN-ACK answers. The kernel keeps no SYN for a repeated SYN-ACK,
/// which therefore goes without the option.
#[inline(always)]
fn syn_record(ops: Ops) -> Option<Record> {
    ops.record(Segment::Syn).filter(|_| is_peer(ops))
}

#[inline(always)]
fn is_peer(ops: Ops) -> bool {
    PEERS.get(&Key::new(128, ops.remote_address())).is_some_and(|listed| *listed != 0)
}
