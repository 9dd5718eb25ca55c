//! The names that machines gave to dnsmasq when they took their addresses.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use router_kernel::netlink::Mac;

/// OpenWrt's, and Debian's.
const USUAL_FILES: [&str; 2] = ["/tmp/dhcp.leases", "/var/lib/misc/dnsmasq.leases"];
const MOST_BYTES: u64 = 8 << 20;
/// As for a label in DNS.
const MOST_NAME_BYTES: usize = 63;

#[derive(Default)]
pub(super) struct Leases {
    by_mac: HashMap<Mac, String>,
    by_address: HashMap<IpAddr, String>,
}

impl Leases {
    /// A file that cannot be read gives no names. `file` takes the place of the usual ones.
    pub(super) fn read(file: Option<&Path>) -> Self {
        let files =
            file.map_or(USUAL_FILES.map(PathBuf::from).to_vec(), |file| vec![file.to_owned()]);
        let mut leases = Self::default();
        for bytes in files.iter().filter_map(|file| contents(file)) {
            String::from_utf8_lossy(&bytes).lines().for_each(|line| leases.add(line));
        }
        leases
    }

    pub(super) fn name(&self, mac: Option<Mac>, addresses: &[IpAddr]) -> Option<&str> {
        let by_address = || addresses.iter().find_map(|address| self.by_address.get(address));
        mac.and_then(|mac| self.by_mac.get(&mac)).or_else(by_address).map(String::as_str)
    }

    /// A line has the expiry, the MAC address or for IPv6 a number, the address, and the name or a star. The
    /// machine chose the name, so only what a host's name may hold is taken.
    fn add(&mut self, line: &str) {
        let words: Vec<&str> = line.split_whitespace().take(4).collect();
        let [_, mac, address, name] = words[..] else { return };
        let is_plain =
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if is_plain && name.len() <= MOST_NAME_BYTES {
            self.by_mac.extend(Mac::parse(mac).map(|mac| (mac, name.to_owned())));
            self.by_address.extend(address.parse().ok().map(|address| (address, name.to_owned())));
        }
    }
}

/// Anyone may have put a pipe in a folder such as `/tmp`.
fn contents(path: &Path) -> Option<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
    let mut bytes = Vec::new();
    file.metadata().ok()?.is_file().then(|| file.take(MOST_BYTES).read_to_end(&mut bytes))?.ok()?;
    Some(bytes)
}
