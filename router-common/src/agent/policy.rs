//! The tables that say whom an agent serves, and on what terms.
//!
//! A set of rules is a word with a bit for each. A connection's peer, its ports and its cgroup each
//! give the set that they satisfy, and the first rule in all three wins.

pub const MOST_RULES: usize = u64::BITS as usize;
/// The entries that one generation of the policy may have in each table.
pub const MOST_ENTRIES: usize = 8192;
/// How many levels of cgroups are read, from the socket's upwards.
pub const DEEPEST_CGROUP: usize = 12;
/// The part of a cgroup's name that counts, with its final zero, in words.
pub const NAME_WORDS: usize = 16;

/// The agent's changing settings.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    /// The name of the agent's congestion control, or zeros.
    pub control: [u64; 2],
    /// The identifier of the cgroup at which paths start.
    pub top: u64,
    /// The cgroup that is served, by its identifier, or else by its name at any level.
    pub served_id: u64,
    pub served_name: Digest,
    /// Not zero while the programs also see sockets of other cgroups.
    pub sees_others: u32,
    /// A reload fills the tables under the next number, and then changes this.
    pub generation: u32,
}

/// What is known of the addresses under one prefix.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Network {
    pub rules: u64,
    pub is_peer: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Key {
    pub generation: u32,
    pub kind: Kind,
    /// Zero stands for the rules that ask nothing of this kind, and for the terms without a rule.
    pub value: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u32)]
pub enum Kind {
    Port,
    /// The value is the digest of a name or of a path.
    Cgroup,
    /// The value is the rule's bit.
    Rule,
}

/// A hash of a cgroup's name or path. Unlike its identifier, this outlasts a service's restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Digest(pub u64);

impl Digest {
    /// The path of the top cgroup.
    pub const TOP: Self = Self(1);

    pub fn of_name(name: &[u8]) -> Self {
        let mut words = [0; NAME_WORDS];
        for (index, byte) in name.iter().take(NAME_WORDS * 8 - 1).enumerate() {
            words[index / 8] |= u64::from(*byte) << (index % 8 * 8);
        }
        Self::of_words(&words)
    }

    /// `words` hold the start of a name, and zeros after its end.
    #[inline(always)]
    pub fn of_words(words: &[u64]) -> Self {
        Self(2).with_words(words)
    }

    /// Goes on with the next words of the same name.
    #[inline(always)]
    pub fn with_words(self, words: &[u64]) -> Self {
        words.iter().fold(self, |digest, word| digest.join(Self(*word)))
    }

    /// The path of the cgroup `name` below this path.
    #[inline(always)]
    pub fn join(self, name: Self) -> Self {
        let mixed = (self.0.rotate_left(23) ^ name.0).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self(mixed ^ (mixed >> 29))
    }
}
