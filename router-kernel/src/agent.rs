//! The host agent's programs in the kernel.

use std::num::NonZeroU8;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, LpmTrie, MapData, ProgramArray};
use aya::programs::{Iter, SockOps, loaded_programs};
use aya::{Btf, Ebpf, EbpfLoader};
use ipnet::IpNet;
use router_units::Rate;

use crate::cgroup::Cgroup;
use crate::error::Doing;
use crate::objects::{HOST, program, take_map};
use crate::{Error, Result, syscall};

/// The size of the programs' table of peers.
pub const MOST_PEERS: usize = 1000;
const ENTRY: &str = "host_entry";
/// How long a stopping agent waits for busy connections to come by and lose their caps.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct AgentOptions {
    pub peers: Vec<IpNet>,
    pub weight: NonZeroU8,
    pub min_rate: Rate,
}

/// An agent on one cgroup. Dropping it gives every connection back to TCP.
pub struct Agent {
    cgroup: Cgroup,
    object: Ebpf,
    serving: ProgramArray<MapData>,
}

impl Agent {
    pub fn start(cgroup: Cgroup, options: &AgentOptions) -> Result<Self> {
        if cgroup.folder().try_lock().is_err() {
            return Err(Error::Served { path: cgroup.path().display().to_string() });
        }
        // The layout of `router_common::agent::Terms`.
        let terms = [(options.min_rate.bps() / 8.0) as u64, options.weight.get().into()];
        let mut object = EbpfLoader::new()
            .btf(None)
            .override_global("TERMS", &terms, true)
            .load(HOST)
            .doing("create the agent's maps (Linux 6.1 or later is needed)")?;
        let peers = object.map_mut("PEERS").expect("the embedded object has this map");
        let mut peers =
            LpmTrie::<_, [u8; 16], u8>::try_from(peers).doing("open the table of peers")?;
        // IPv4 lies inside IPv6 here, and ::/0 must not match it.
        let all_ipv4 = Key::new(96, std::net::Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().octets());
        peers.insert(&all_ipv4, 0, 0).doing("fill the table of peers")?;
        for peer in &options.peers {
            let key = match peer {
                IpNet::V4(net) => Key::new(
                    96 + u32::from(net.prefix_len()),
                    net.network().to_ipv6_mapped().octets(),
                ),
                IpNet::V6(net) => Key::new(net.prefix_len().into(), net.network().octets()),
            };
            peers.insert(&key, 1, 0).doing(format!("add the peer {peer}"))?;
        }
        for name in [ENTRY, "host_serve"] {
            program::<SockOps>(&mut object, name)?
                .load()
                .doing("load the agent (Linux 6.1 or later is needed)")?;
        }
        let mut serving: ProgramArray<MapData> = take_map(&mut object, "SERVING")?;
        let serve = program::<SockOps>(&mut object, "host_serve")?.fd().doing("find the agent")?;
        serving.set(0, serve, 0).doing("enable the agent")?;

        remove_leftovers(&cgroup)?;
        let entry = program::<SockOps>(&mut object, ENTRY)?.fd().doing("find the agent")?;
        syscall::attach_sock_ops(cgroup.as_fd(), entry.as_fd())
            .doing(format!("attach to {}", cgroup.path().display()))?;
        Ok(Self { cgroup, object, serving })
    }

    pub fn cgroup(&self) -> &Cgroup {
        &self.cgroup
    }

    fn stop(&mut self) -> Result<()> {
        self.serving.clear_index(&0).doing("disable the agent")?;
        if capped(&self.object)? > 0
            && let Err(error) = self.release_idle()
        {
            log::warn!("{error}");
        }
        let deadline = Instant::now() + GRACE;
        while capped(&self.object)? > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        if let idle @ 1.. = capped(&self.object)? {
            log::warn!(
                "{idle} idle connections still have a cap: a stub stays on the cgroup to lift it when they next send"
            );
            return Ok(());
        }
        let entry = program::<SockOps>(&mut self.object, ENTRY)?.fd().doing("find the agent")?;
        match syscall::detach_sock_ops(self.cgroup.as_fd(), entry.as_fd()) {
            // The cgroup has been removed, and the program with it.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EBADF)) => {
                Ok(())
            }
            detached => detached.doing("detach the agent"),
        }
    }

    /// Visits every socket of this network namespace.
    fn release_idle(&mut self) -> Result<()> {
        const ACTION: &str = "lift the caps of idle connections";
        let release = program::<Iter>(&mut self.object, "host_release")?;
        release.load("tcp", &Btf::from_sys_fs().doing(ACTION)?).doing(ACTION)?;
        let link = release.attach().and_then(|link| release.take_link(link)).doing(ACTION)?;
        let mut visit = link.into_file().doing(ACTION)?;
        // The kernel pauses a long visit that prints nothing.
        loop {
            match io::copy(&mut visit, &mut io::sink()) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return done.map(drop).doing(ACTION),
            }
        }
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::warn!("{error}");
        }
    }
}

/// How many sockops programs, of any origin, the cgroup itself has.
pub fn programs_on(cgroup: &Cgroup) -> Result<usize> {
    syscall::query_sock_ops(cgroup.as_fd())
        .map(|programs| programs.len())
        .doing("list the cgroup's programs")
}

fn capped(object: &Ebpf) -> Result<u64> {
    let map = object.map("CAPPED").expect("the embedded object has this map");
    Array::<_, u64>::try_from(map)
        .and_then(|capped| capped.get(&0, 0))
        .doing("count the capped connections")
}

/// Detaches the stubs of earlier agents that have no cap left to lift. Opening another process's
/// program takes `CAP_SYS_ADMIN`; without it they stay, and do nothing.
fn remove_leftovers(cgroup: &Cgroup) -> Result<()> {
    let attached = syscall::query_sock_ops(cgroup.as_fd()).doing("list the cgroup's programs")?;
    if attached.is_empty() {
        return Ok(());
    }
    let stubs = (loaded_programs().map_while(Result::ok))
        .filter(|program| attached.contains(&program.id()) && program.name_as_str() == Some(ENTRY));
    for stub in stubs {
        let maps = stub
            .map_ids()
            .ok()
            .flatten()
            .into_iter()
            .flatten()
            .filter_map(|id| MapData::from_id(id).ok());
        let mut counts =
            maps.filter(|map| map.info().is_ok_and(|info| info.name_as_str() == Some("CAPPED")));
        let count = counts
            .next()
            .and_then(|map| Array::<_, u64>::try_from(aya::maps::Map::Array(map)).ok());
        if count.is_some_and(|count| count.get(&0, 0).is_ok_and(|capped| capped == 0)) {
            let stub = stub.fd().doing("open an earlier agent's program")?;
            syscall::detach_sock_ops(cgroup.as_fd(), stub.as_fd())
                .doing("detach an earlier agent's program")?;
        }
    }
    Ok(())
}
