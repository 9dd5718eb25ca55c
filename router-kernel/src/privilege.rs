//! The capabilities that loading and attaching the programs takes.

pub use caps::Capability;
use caps::{CapSet, CapsHashSet};

use crate::error::Doing;
use crate::{Error, Result};

/// To load programs, to do arithmetic on packet pointers in them, and to attach them.
pub const NEEDED: [Capability; 3] =
    [Capability::CAP_BPF, Capability::CAP_PERFMON, Capability::CAP_NET_ADMIN];

/// Fails with the names of those that this thread lacks.
pub fn require() -> Result<()> {
    let held = held()?;
    let names =
        |all: &[Capability]| all.iter().map(Capability::to_string).collect::<Vec<_>>().join(", ");
    let missing: Vec<Capability> =
        NEEDED.into_iter().filter(|needed| !covers(&held, *needed)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(Error::Privilege { missing: names(&missing), needed: names(&NEEDED) })
}

/// Gives up every capability but the needed ones and `also`, for this thread and those that it
/// starts from now on.
pub fn drop_all_but(also: &[Capability]) -> Result<()> {
    let mut kept = held()?;
    let stands_in = NEEDED.iter().any(|needed| !kept.contains(needed));
    kept.retain(|held| {
        NEEDED.contains(held)
            || also.contains(held)
            || (stands_in && *held == Capability::CAP_SYS_ADMIN)
    });
    for set in [CapSet::Effective, CapSet::Permitted] {
        caps::set(None, set, &kept).doing("drop capabilities")?;
    }
    Ok(())
}

/// Whether the process `pid` has `CAP_NET_ADMIN`. Zero stands for one in another PID namespace, of
/// which nothing is known.
pub(crate) fn is_network_admin(pid: i32) -> bool {
    pid != 0
        && caps::read(Some(pid), CapSet::Effective)
            .is_ok_and(|held| held.contains(&Capability::CAP_NET_ADMIN))
}

fn held() -> Result<CapsHashSet> {
    caps::read(None, CapSet::Effective).doing("read this process's capabilities")
}

fn covers(held: &CapsHashSet, needed: Capability) -> bool {
    held.contains(&needed)
        || (needed != Capability::CAP_NET_ADMIN && held.contains(&Capability::CAP_SYS_ADMIN))
}
