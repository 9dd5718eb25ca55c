//! The host agent's programs: they carry the rate record in a TCP option, and pace each connection
//! at the rate that comes back. The decisions are in `router_common::agent`.

#![no_std]
#![no_main]

mod carrying;
mod control;
mod governed;
mod kernel;
mod opening;
mod ops;
mod place;
mod policy;
mod settings;
mod socket;
mod verdict;
mod visits;

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB, BPF_SOCK_OPS_HDR_OPT_LEN_CB, BPF_SOCK_OPS_PARSE_HDR_OPT_CB,
    BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, BPF_SOCK_OPS_RWND_INIT, BPF_SOCK_OPS_STATE_CB,
    BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_SOCK_OPS_TCP_LISTEN_CB, BPF_SOCK_OPS_WRITE_HDR_OPT_CB,
    BPF_TCP_CLOSE,
};
use aya_ebpf::btf_maps::ProgramArray;
use aya_ebpf::macros::{btf_map, sock_ops};
use aya_ebpf::programs::SockOpsContext;

use crate::governed::Governed;
use crate::ops::Ops;

router_ebpf::object_boilerplate!();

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
    if ops.sk().is_null() {
        answer_syn(ops)
    } else {
        serve(ops)
    };
    1
}

#[inline(always)]
fn serve(ops: Ops) -> Option<()> {
    match ops.op() {
        BPF_SOCK_OPS_HDR_OPT_LEN_CB => carrying::reserve(ops),
        BPF_SOCK_OPS_WRITE_HDR_OPT_CB => carrying::write(ops),
        BPF_SOCK_OPS_PARSE_HDR_OPT_CB => carrying::parse(ops),
        BPF_SOCK_OPS_TCP_CONNECT_CB => opening::connect(ops),
        BPF_SOCK_OPS_TCP_LISTEN_CB => {
            opening::listen(ops);
            None
        }
        BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB => opening::connected(ops),
        BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB => opening::accepted(ops),
        BPF_SOCK_OPS_STATE_CB if ops.argument::<1>() == BPF_TCP_CLOSE => {
            let governed = Governed::of(ops.sk())?;
            governed.finish();
            governed.release(ops.socket());
            None
        }
        _ => carrying::keep_callbacks(ops),
    }
}

#[inline(always)]
fn answer_syn(ops: Ops) -> Option<()> {
    match ops.op() {
        BPF_SOCK_OPS_HDR_OPT_LEN_CB => {
            opening::answer_to_syn(ops).map(|_| _ = ops.reserve_option())
        }
        BPF_SOCK_OPS_WRITE_HDR_OPT_CB => {
            opening::answer_to_syn(ops).map(|record| ops.write_option(&record))
        }
        BPF_SOCK_OPS_RWND_INIT => opening::widen_first_window(ops),
        _ => None,
    }
}
