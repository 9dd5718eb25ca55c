//! Shares one page of metrics among its readers. A page may have 100 MB, and a reader may never finish.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Instant;

use hyper::body::Bytes;
use tokio::sync::Mutex;

/// While readers hold so many pages, further ones get the newest of those.
const MOST_PAGES: usize = 2;

/// The pages that are being sent, each with when it was asked for.
#[derive(Default)]
pub(super) struct Scrapes(Mutex<Vec<(Instant, Weak<String>)>>);

struct Held(Arc<String>);

impl Scrapes {
    pub(super) async fn page(
        &self,
        render: impl Future<Output = io::Result<String>>,
    ) -> io::Result<Bytes> {
        let asked = Instant::now();
        let mut pages = self.0.lock().await;
        pages.retain(|(_, page)| page.strong_count() > 0);
        let newest = pages.last().filter(|(begun, _)| *begun >= asked || pages.len() >= MOST_PAGES);
        if let Some(page) = newest.and_then(|(_, page)| page.upgrade()) {
            return Ok(Bytes::from_owner(Held(page)));
        }
        let (begun, page) = (Instant::now(), Arc::new(render.await?));
        pages.push((begun, Arc::downgrade(&page)));
        Ok(Bytes::from_owner(Held(page)))
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}
