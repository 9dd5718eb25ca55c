//! LibreQoS's `ShapedDevices.csv` and `network.json`, as billing systems and spreadsheets write them.

mod cells;
mod columns;
mod network;
mod subscribers;

use std::path::Path;

use crate::input::Files;

use crate::groups::Builder;

pub const MOST_SUBSCRIBER_BYTES: usize = 128 << 20;
pub const MOST_NETWORK_BYTES: usize = 32 << 20;

impl Builder {
    pub fn read_files(&mut self, subscribers: &Path, network: Option<&Path>, files: &mut Files) {
        if let Some(path) = network {
            match self.faults.keep(files.read(path, MOST_NETWORK_BYTES)) {
                Some(document) => self.add_network(&document),
                None => self.lacks_nodes = true,
            }
        }
        if let Some(document) = self.faults.keep(files.read(subscribers, MOST_SUBSCRIBER_BYTES)) {
            self.add_subscribers(&document);
        }
    }
}
