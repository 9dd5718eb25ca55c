//! The `bpf` commands that aya lacks.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

const PROG_ATTACH: i32 = 8;
const PROG_DETACH: i32 = 9;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const PROG_QUERY: i32 = 16;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;
const CGROUP_SOCK_OPS: u32 = 3;
const F_ALLOW_MULTI: u32 = 2;
/// The kernel's limit for one hook of one cgroup.
const MOST_CGROUP_PROGRAMS: usize = 64;

/// An attach type, and the flags for it.
#[derive(Clone, Copy)]
pub(crate) struct LinkHook(u32, u32);

impl LinkHook {
    /// Only native XDP is worth having: the generic kind is slower than tc, and copies GRO packets.
    pub(crate) const NATIVE_XDP: Self = Self(37, 1 << 2);
    /// First, because a program that ends the chain would otherwise hide packets from the link.
    pub(crate) const FIRST_AT_TCX_INGRESS: Self = Self(46, 1 << 3);
    pub(crate) const FIRST_AT_TCX_EGRESS: Self = Self(47, 1 << 3);
}

/// Attaches to an interface by its index, which a rename cannot change, until the link is closed.
pub(crate) fn create_link(
    program: BorrowedFd<'_>,
    ifindex: u32,
    LinkHook(kind, flags): LinkHook,
) -> io::Result<OwnedFd> {
    let mut attributes = [program.as_raw_fd() as u32, ifindex, kind, flags];
    // SAFETY: the attributes hold no address, and the result is a new descriptor.
    unsafe { bpf(LINK_CREATE, &mut attributes).map(|link| OwnedFd::from_raw_fd(link)) }
}

pub(crate) fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    let mut attributes = [link.as_raw_fd() as u32, program.as_raw_fd() as u32, 0, 0];
    // SAFETY: the attributes hold no address.
    unsafe { bpf(LINK_UPDATE, &mut attributes) }.map(drop)
}

/// The interface of an XDP or tcx link, or zero once it is gone.
pub(crate) fn link_ifindex(link: BorrowedFd<'_>) -> io::Result<u32> {
    #[repr(C)]
    struct Request {
        link: u32,
        length: u32,
        info: u64,
    }
    // The start of `struct bpf_link_info`.
    let mut info = [0_u32; 6];
    let mut request = Request {
        link: link.as_raw_fd() as u32,
        length: size_of_val(&info) as u32,
        info: info.as_mut_ptr() as u64,
    };
    // SAFETY: the buffer is as long as the kernel is told.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut request) }.map(|_| info[4])
}

/// Attaches beside any other programs. Unlike a link, this outlives the process.
pub fn attach_sock_ops(cgroup: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    let mut attributes =
        [cgroup.as_raw_fd() as u32, program.as_raw_fd() as u32, CGROUP_SOCK_OPS, F_ALLOW_MULTI];
    // SAFETY: the attributes hold no address.
    unsafe { bpf(PROG_ATTACH, &mut attributes) }.map(drop)
}

pub fn detach_sock_ops(cgroup: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    let mut attributes =
        [cgroup.as_raw_fd() as u32, program.as_raw_fd() as u32, CGROUP_SOCK_OPS, 0];
    // SAFETY: the attributes hold no address.
    unsafe { bpf(PROG_DETACH, &mut attributes) }.map(drop)
}

/// The identifiers of the sockops programs on the cgroup itself.
pub fn query_sock_ops(cgroup: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    #[repr(C)]
    struct Query {
        target_and_type: [u32; 2],
        flags: [u32; 2],
        ids: u64,
        count: u32,
        /// Newer kernels write further fields whatever the size that they are given.
        later_fields: [u32; 9],
    }
    let mut ids = vec![0_u32; MOST_CGROUP_PROGRAMS];
    let mut query = Query {
        target_and_type: [cgroup.as_raw_fd() as u32, CGROUP_SOCK_OPS],
        flags: [0; 2],
        ids: ids.as_mut_ptr() as u64,
        count: ids.len() as u32,
        later_fields: [0; 9],
    };
    // SAFETY: the buffer has room for `count` identifiers.
    unsafe { bpf(PROG_QUERY, &mut query) }?;
    ids.truncate(query.count as usize);
    Ok(ids)
}

/// # Safety
/// `attributes` must be the start of the `bpf_attr` for `command`, with valid addresses.
pub unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: passed on to the caller.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>())
    } {
        result @ 0.. => Ok(result as i32),
        _ => Err(io::Error::last_os_error()),
    }
}
