//! Where a socket is: its addresses, its cgroups, and the listener that it came from.

use aya_ebpf::btf_maps::LruHashMap;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use aya_ebpf::macros::btf_map;
use router_common::agent::field::Field;
use router_common::agent::policy::{DEEPEST_CGROUP, Digest, NAME_WORDS};

use crate::kernel::{Address, has};
use crate::settings::settings;

pub(crate) const AF_INET: u32 = 2;
/// The third word of an IPv4-mapped address.
pub(crate) const MAPPED: u32 = 0xffff_u32.to_be();

/// The listeners that the agent serves. While a SYN is answered there is no socket to ask.
#[btf_map]
static LISTENERS: LruHashMap<Local, Lineage, 2048> = LruHashMap::new();

/// IPv4 addresses are in their mapped form.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Ends {
    pub local: Local,
    pub remote_address: [u32; 4],
    pub remote_port: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Local {
    /// The network namespace's cookie.
    pub network: u64,
    pub address: [u32; 4],
    pub port: u64,
}

/// A cgroup and those above it.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Lineage {
    /// The innermost first, and zeros from the top on.
    pub names: [Digest; DEEPEST_CGROUP],
    /// Not zero for a listener that another cgroup opened for this one, as systemd does.
    pub is_lent: u64,
}

impl Ends {
    #[inline(always)]
    pub(crate) fn of(sk: Address) -> Self {
        let is_ipv4 = u32::from(sk.get::<u16>(Field::Family)) == AF_INET;
        let address = |ipv4, ipv6| match is_ipv4 {
            true => [0, 0, MAPPED, sk.get(ipv4)],
            false => sk.get(ipv6),
        };
        Self {
            local: Local {
                network: sk.follow(Field::Network).get(Field::NetworkCookie),
                address: address(Field::LocalIpv4, Field::LocalIpv6),
                port: sk.get::<u16>(Field::LocalPort).into(),
            },
            remote_address: address(Field::RemoteIpv4, Field::RemoteIpv6),
            remote_port: u16::from_be(sk.get(Field::RemotePort)).into(),
        }
    }
}

impl Local {
    /// The listener that takes connections to this address and port.
    #[inline(never)]
    pub(crate) fn listener(&self) -> Option<&'static Lineage> {
        let found = LISTENERS.get_ptr(self.key());
        let found = found.or_else(|| LISTENERS.get_ptr(Self { address: [0; 4], ..*self }));
        // SAFETY: the map's memory outlasts the program, and holds plain integers.
        found.map(|lineage| unsafe { &*lineage })
    }

    #[inline(never)]
    pub(crate) fn add_listener(&self, lineage: &Lineage) {
        let _ = LISTENERS.insert(self.key(), lineage, 0);
    }

    #[inline(always)]
    pub(crate) fn remove_listener(&self) {
        let _ = LISTENERS.remove(self.key());
    }

    /// Both families' wildcards are one key.
    #[inline(always)]
    fn key(&self) -> Self {
        let [first, second, third, last] = self.address;
        let is_any = first | second | (third ^ MAPPED) | last == 0;
        Self { address: [first, second, if is_any { 0 } else { third }, last], ..*self }
    }
}

impl Lineage {
    /// Reads that of `cgroup`, and returns whether the agent serves it.
    #[inline(always)]
    pub(crate) fn read(&mut self, cgroup: Address) -> bool {
        read_lineage(self, cgroup.0) != 0
    }

    /// The same for a socket, which belongs to the cgroup that its listener was lent to.
    #[inline(always)]
    pub(crate) fn read_socket(&mut self, sk: Address, local: &Local) -> bool {
        if let Some(listener) = local.listener().filter(|listener| listener.is_lent != 0) {
            *self = *listener;
            return true;
        }
        !has(Field::Cgroup) || self.read(sk.follow(Field::Cgroup))
    }
}

/// Exported, so that the verifier checks the loop once and not for each path that leads to it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_lineage(lineage: *mut Lineage, cgroup: u64) -> u32 {
    // SAFETY: the verifier checks that the pointer is null or valid.
    let (Some(lineage), Some(settings)) = (unsafe { lineage.as_mut() }, settings()) else {
        return 0;
    };
    if !has(Field::Folder) {
        return 1;
    }
    let (mut cgroup, mut is_served) = (Address(cgroup), false);
    // The verifier cannot bound a loop over pointers.
    for level in 0..DEEPEST_CGROUP {
        let folder = cgroup.follow(Field::Folder);
        let id = folder.get::<u64>(Field::FolderId);
        if id == 0 {
            break;
        }
        is_served |= id == settings.served_id;
        if id == settings.top {
            break;
        }
        let name = name_of(folder);
        lineage.names[level] = name;
        is_served |= name == settings.served_name;
        cgroup = cgroup.follow(Field::ParentState).follow(Field::CgroupOfState);
    }
    is_served.into()
}

/// Reads the name in two halves, since the stack has no room for all of it.
#[inline(always)]
fn name_of(folder: Address) -> Digest {
    const HALF: usize = NAME_WORDS / 2;
    let name = folder.follow(Field::FolderName).0;
    // Each read ends with a zero, which after a whole first half falls in the spare word.
    let read = |words: &mut [u64; HALF + 1], from: u64, bytes: usize| {
        // SAFETY: the buffer is at least as long as the helper is told.
        unsafe { bpf_probe_read_kernel_str(words.as_mut_ptr().cast(), bytes as u32, from as _) }
    };
    let mut words = zeros();
    let length = read(&mut words, name, HALF * 8 + 1);
    let digest = Digest::of_words(&words[..HALF]);
    words = zeros();
    if length > HALF as i64 * 8 {
        read(&mut words, name + HALF as u64 * 8, HALF * 8);
    }
    digest.with_words(&words[..HALF])
}

/// Zeros that the compiler does not know as such, or it would write them a byte at a time.
#[inline(always)]
fn zeros<const N: usize>() -> [u64; N] {
    static mut ZERO: u64 = 0;
    // SAFETY: nothing writes it.
    core::array::from_fn(|_| unsafe { (&raw const ZERO).read_volatile() })
}
