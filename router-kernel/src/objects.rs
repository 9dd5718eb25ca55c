//! The compiled eBPF objects, and typed access to what they hold.

use aya::maps::{Map, MapError};
use aya::programs::{Program, ProgramError};
use aya::{Ebpf, include_bytes_aligned};

use crate::Result;
use crate::error::Doing;

pub static ROUTER: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/router.o"));
pub static HOST: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/host.o"));
/// For the benchmark and the tests. The linker leaves it out of the product.
pub static BENCH: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bench.o"));
/// Likewise.
pub static DRIVE: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/drive.o"));

/// The program `name`, as its type.
pub fn program<'a, P>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
{
    let program = object.program_mut(name).ok_or(ProgramError::NotLoaded);
    program.and_then(TryInto::try_into).doing(format!("find the program {name}"))
}

/// Takes the map `name`, as its type. Programs that use it must be loaded while it lives.
pub fn take_map<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<M> {
    let map = object.take_map(name).ok_or(MapError::InvalidName { name: name.to_owned() });
    map.and_then(TryInto::try_into).doing(format!("find the map {name}"))
}
