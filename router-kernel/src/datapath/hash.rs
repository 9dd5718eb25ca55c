//! A hash table that the daemon writes, and the programs read.

use std::collections::HashMap;
use std::hash::Hash;

use aya::Pod;
use aya::maps::{self, MapData, MapError};

/// Whatever is made of integers, with no padding.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(T);

macro_rules! plain {
    ($($type:ty),*) => {
        // SAFETY: see `Plain`.
        $(unsafe impl Pod for Plain<$type> {})*
    };
}
plain!(
    u32,
    router_common::flow::Key,
    router_common::flow::groups::HostKey,
    router_common::flow::groups::Translation
);

/// It keeps a copy, so that reading needs no system call, and neither does removing what is not there.
pub(super) struct Mirrored<K, V> {
    /// `None` for a packet path that runs in this process.
    kernel: Option<maps::HashMap<MapData, Plain<K>, Plain<V>>>,
    copy: HashMap<K, V>,
}

impl<K: Copy + Eq + Hash, V: Copy + PartialEq> Mirrored<K, V>
where
    Plain<K>: Pod,
    Plain<V>: Pod,
{
    pub(super) fn new(kernel: Option<maps::HashMap<MapData, Plain<K>, Plain<V>>>) -> Self {
        Self { kernel, copy: HashMap::new() }
    }

    pub(super) fn get(&self, key: &K) -> Option<V> {
        self.copy.get(key).copied()
    }

    pub(super) fn keys(&self) -> Vec<K> {
        self.copy.keys().copied().collect()
    }

    /// `None` removes it. Returns whether that was a change.
    pub(super) fn set(&mut self, key: K, value: Option<V>) -> Result<bool, MapError> {
        if self.get(&key) == value {
            return Ok(false);
        }
        match (&mut self.kernel, value) {
            (Some(table), Some(value)) => table.insert(Plain(key), Plain(value), 0)?,
            (Some(table), None) => table.remove(&Plain(key))?,
            (None, _) => {}
        }
        match value {
            Some(value) => self.copy.insert(key, value),
            None => self.copy.remove(&key),
        };
        Ok(true)
    }
}
