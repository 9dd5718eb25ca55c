//! Exports that are wrong or cut off, across reloads and restarts, and readers of large answers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use tempfile::TempDir;
use testbed::daemon::Daemon;
use testbed::line::Line;

use crate::support::eventually;

struct Provider {
    line: Line,
    folder: TempDir,
}

fn rows(ids: Range<u32>) -> String {
    let row = |id: u32| {
        format!("{id},Customer {id},{},10,1\n", std::net::Ipv4Addr::from(0x6440_0000 + id))
    };
    "Circuit ID,Circuit Name,IPv4,Download Max Mbps,Upload Max Mbps\n".to_owned()
        + &ids.map(row).collect::<String>()
}

impl Provider {
    fn new(csv: &str) -> Self {
        let provider = Self { line: Line::new().unwrap(), folder: TempDir::new().unwrap() };
        provider.export(csv);
        let link = "[[link]]\niface = 'out'\ndownload = '1gbit'\nupload = '1gbit'\nsubscribers = 's.csv'\n";
        fs::write(provider.path("router.toml"), link).unwrap();
        provider
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn export(&self, csv: &str) {
        fs::write(self.path("s.csv"), csv).unwrap();
    }

    fn start(&self, more: &str) -> anyhow::Result<Daemon> {
        let folder = self.folder.path().display();
        let flags = format!(
            "--config {folder}/router.toml --state {folder}/state --metrics 127.0.0.1:9643 {more}"
        );
        Daemon::start(&self.line.router, &flags)
    }

    fn get(&self, path: &str) -> String {
        self.line.router.run(&format!("curl --silent http://127.0.0.1:9643/{path}")).unwrap()
    }

    #[track_caller]
    fn assert_runs(&self, daemon: &Daemon, subscribers: u64, refusal: Option<&str>) {
        assert_eq!(daemon.link().unwrap().groups.unwrap().listed, subscribers);
        let status = daemon.ask("status").unwrap();
        assert_eq!(daemon.status().unwrap()["refusal"].is_string(), refusal.is_some(), "{status}");
        assert!(status.contains(refusal.unwrap_or_default()), "{status}");
        let metric = format!("router_ctl_files_refused {}", u8::from(refusal.is_some()));
        assert!(self.get("metrics").contains(&metric));
        assert_eq!(self.get("live/links").contains("files were refused"), refusal.is_some());
    }
}

#[test]
fn an_export_that_loses_most_subscribers_is_refused_unless_it_is_forced() {
    let provider = Provider::new(&rows(0..2001));
    let daemon = provider.start("").unwrap();
    for (ids, expected) in [(0..399, "1602 of 2001 subscribers"), (1001..4000, "1001 of 2001")] {
        provider.export(&rows(ids));
        assert!(daemon.ask("reload").unwrap_err().to_string().contains("reload --force"));
        provider.assert_runs(&daemon, 2001, Some(expected));
    }
    provider.export(&rows(0..1001));
    daemon.ask("reload").unwrap();
    provider.assert_runs(&daemon, 1001, None);
    provider.export(&rows(0..5));
    daemon.ask("reload --force").unwrap();
    provider.assert_runs(&daemon, 5, None);
}

#[test]
fn it_starts_from_the_last_files_that_it_accepted_until_the_present_ones_are_mended() {
    let provider = Provider::new("nonsense");
    assert!(provider.start("").is_err());
    provider.export(&rows(0..4));
    let daemon = provider.start("").unwrap();
    provider.export(&rows(0..8));
    daemon.ask("reload").unwrap();
    let kept = fs::metadata(provider.path("state/accepted.json")).unwrap();
    assert_eq!(kept.permissions().mode() & 0o777, 0o600);
    daemon.ask("reload").unwrap();
    let again = fs::metadata(provider.path("state/accepted.json")).unwrap();
    assert_eq!(kept.modified().unwrap(), again.modified().unwrap());
    drop(daemon);
    for (csv, refusal) in
        [(rows(0..9).replace(",10,", ",ten,"), "is not a rate"), (rows(0..3), "5 of 8")]
    {
        provider.export(&csv);
        provider.assert_runs(&provider.start("").unwrap(), 8, Some(refusal));
    }
    let config = fs::read(provider.path("router.toml")).unwrap();
    provider.export(&rows(0..8));
    let rival = Daemon::start(&provider.line.router, "--iface in --capacity 1gbit").unwrap();
    fs::write(provider.path("router.toml"), [&config[..], b"[[link]]\niface = 'in'\n"].concat())
        .unwrap();
    provider.assert_runs(&provider.start("").unwrap(), 8, Some("already controlled"));
    drop(rival);
    fs::remove_file(provider.path("router.toml")).unwrap();
    let daemon = provider.start("").unwrap();
    provider.assert_runs(&daemon, 8, Some("router.toml: cannot be read"));
    fs::write(provider.path("router.toml"), config).unwrap();
    provider.export(&rows(0..9));
    daemon.ask("reload").unwrap();
    provider.assert_runs(&daemon, 9, None);
}

#[test]
fn the_first_format_of_the_accepted_files_is_read() {
    let provider = Provider::new("nonsense");
    let stored = include_str!("../release/state-1/accepted.json");
    fs::create_dir(provider.path("state")).unwrap();
    let folder = provider.folder.path().display().to_string();
    fs::write(provider.path("state/accepted.json"), stored.replace("/etc/router-ctl", &folder))
        .unwrap();
    provider.assert_runs(&provider.start("").unwrap(), 2, Some("has no header"));
}

#[test]
fn clients_that_never_read_take_little_memory_and_hold_up_no_other() {
    let provider = Provider::new(&rows(0..10_000));
    let daemon = provider.start("--show-names").unwrap();
    let scrape = || provider.get("metrics?groups=all").len() as u64;
    let (page, before) = (scrape(), daemon.process.resident_bytes().unwrap());
    let stall = |_| {
        let mut client =
            provider.line.router.enter(|| TcpStream::connect("127.0.0.1:9643")).unwrap();
        client.write_all(b"GET /metrics?groups=all HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        // Its page exists from here on.
        client.read_exact(&mut [0]).unwrap();
        client
    };
    let _stalled: Vec<_> = (0..20).map(stall).collect();
    let grown = daemon.process.resident_bytes().unwrap().saturating_sub(before);
    assert!(page > 5_000_000 && grown < 6 * page, "{grown} bytes for pages of {page}");
    assert!(scrape().abs_diff(page) < 1000);
    let mut idle = UnixStream::connect(daemon.socket()).unwrap();
    idle.set_nonblocking(true).unwrap();
    eventually("the end of a client that never asks", || idle.read(&mut [0]).is_ok());
}
