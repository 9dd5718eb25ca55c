//! Changing a running daemon.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use testbed::daemon::Daemon;
use testbed::frames::{RECORD_PORT, record, udp_payload};
use testbed::line::{Line, RIGHT};

use crate::support::{PRICE, eventually, price};

fn link(iface: &str, hook: &str, rate: &str) -> String {
    format!(
        "[[link]]\niface = '{iface}'\nhook = '{hook}'\ncapacity = '1gbit'\nlaw = 'fixed'\nparams.rate = '{rate}'\n"
    )
}

#[test]
fn reloads_add_retune_and_remove_links_and_lose_no_packet() {
    let line = Line::new().unwrap();
    let kept = link("out", "tc", "10mbit");
    let mut daemon = Daemon::with_config(&line.router, &kept, "").unwrap();
    let receiver = line.right.enter(|| UdpSocket::bind((RIGHT[0], RECORD_PORT + 1))).unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let sender = line.left.enter(|| UdpSocket::bind(("0.0.0.0", RECORD_PORT))).unwrap();
    let done = AtomicBool::new(false);
    let sent = thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let mut sent = 0;
            while !done.load(Relaxed) && sent < 1_000_000 {
                sender
                    .send_to(&udp_payload(record(0, 1, 1)), receiver.local_addr().unwrap())
                    .unwrap();
                let mut bytes = [0; 16];
                receiver.recv(&mut bytes).expect("a packet was lost");
                assert!(
                    u32::from_be_bytes(bytes[8..12].try_into().unwrap()) >= PRICE,
                    "the untouched link missed a packet"
                );
                sent += 1;
            }
            sent
        });
        let added = daemon.reload(&(kept.clone() + &link("in", "xdp", "10mbit"))).unwrap();
        assert_eq!(
            (added.trim(), price(&line)),
            ("1 added, 0 removed, 0 changed, 1 untouched", Some(2 * PRICE))
        );
        daemon.write_config(&(link("in", "xdp", "5mbit") + &kept)).unwrap();
        daemon.process.signal(Signal::SIGHUP);
        eventually("the new rate", || daemon.links().unwrap()[0].fair_rate_bps == Some(5_000_000));
        assert_eq!(price(&line), Some(3 * PRICE));
        assert_eq!(
            daemon.reload(&kept).unwrap().trim(),
            "0 added, 1 removed, 0 changed, 1 untouched"
        );
        assert_eq!(price(&line), Some(PRICE));
        done.store(true, Relaxed);
        stream.join().unwrap()
    });
    eventually("every packet to be counted", || daemon.link().unwrap().stamped == sent + 3);
}

#[test]
fn a_reload_moves_one_direction_of_a_line_between_hooks() {
    let line = Line::new().unwrap();
    let config =
        |hook| link("in", hook, "10mbit").replace("capacity", "upload = '1gbit'\ndownload");
    let daemon = Daemon::with_config(&line.router, &config("tc"), "").unwrap();
    assert_eq!((daemon.link().unwrap().hook.as_str(), price(&line)), ("tc", Some(PRICE)));
    for hook in ["xdp", "tc"] {
        assert_eq!(
            daemon.reload(&config(hook)).unwrap().trim(),
            "0 added, 0 removed, 1 changed, 1 untouched"
        );
        assert_eq!(price(&line), Some(PRICE));
        assert!(daemon.link().is_ok_and(|link| link.attached && link.hook == hook));
        let log = daemon.process.stderr();
        assert!(
            log.rfind(&format!("under {hook}")).unwrap() < log.rfind("reloaded").unwrap(),
            "{log}"
        );
    }
    assert!(daemon.ask("flows --link in-download --json").unwrap().contains("\"flows\": ["));
    let refusal = daemon.ask("flows --link in-uplaod").unwrap_err().to_string();
    assert!(refusal.contains("did you mean in-upload?"), "{refusal}");
}

#[test]
fn a_bad_file_is_refused_and_the_running_configuration_stays() {
    let line = Line::new().unwrap();
    let _rival = Daemon::start(&line.router, "--iface lo --capacity 1gbit").unwrap();
    let mut daemon = Daemon::with_config(&line.router, &link("out", "tc", "10mbit"), "").unwrap();
    let changes = link("out", "tc", "1mbit") + &link("in", "xdp", "1mbit");
    for (config, expected) in [
        (changes.clone() + "capacty = 1", "router.toml:13: unknown key"),
        (changes.clone() + &link("lo", "tc", "1mbit").replace("1gbit", "auto"), "finds no rate"),
        (changes.clone() + &link("lo", "tc", "1mbit"), "already controlled"),
        (String::new(), "has no [[link]]"),
    ] {
        let refusal = daemon.reload(&config).unwrap_err().to_string();
        assert!(
            refusal.contains(expected) && refusal.contains("the running configuration stays"),
            "{refusal}"
        );
        daemon.process.signal(Signal::SIGHUP);
        eventually("SIGHUP to be refused too", || {
            daemon.process.stderr().matches(expected).count() == 2
        });
        assert_eq!((daemon.links().unwrap().len(), price(&line)), (1, Some(PRICE)));
    }
}

#[test]
fn a_capacity_that_was_set_holds_until_the_files_changes() {
    let line = Line::new().unwrap();
    let config = |capacity: &str, utilization: &str| {
        format!(
            "[[link]]\nname = 'wan'\niface = 'out'\ncapacity = '{capacity}'\nlaw = 'fixed'\nparams.utilization = '{utilization}'\n"
        )
    };
    let daemon = Daemon::with_config(&line.router, &config("1gbit", "100%"), "").unwrap();
    assert_eq!(daemon.ask("set wan capacity=10mbit").unwrap().trim(), "wan: capacity 10.0 Mbit/s");
    eventually("the new price", || price(&line) == Some(PRICE));
    daemon.reload(&config("1gbit", "50%")).unwrap();
    eventually("the new target", || price(&line) == Some(2 * PRICE));
    daemon.reload(&config("5mbit", "50%")).unwrap();
    eventually("the file's capacity", || price(&line) == Some(4 * PRICE));
    assert!(
        daemon
            .ask("set wann capacity=1mbit")
            .unwrap_err()
            .to_string()
            .contains("did you mean wan?")
    );
    assert!(daemon.ask("set wan capacity=100").unwrap_err().to_string().contains("ambiguous"));
}

#[test]
fn a_stop_does_not_wait_for_orders_in_the_queue() {
    let (line, config) = (Line::new().unwrap(), link("out", "tc", "10mbit"));
    let mut daemon = Daemon::with_config(&line.router, &config, "").unwrap();
    // Each reload now lasts until the test has written the file.
    fs::remove_file(daemon.config_path()).unwrap();
    mkfifo(&daemon.config_path(), Mode::S_IRWXU).unwrap();
    let order = |command: &str| {
        let mut client = UnixStream::connect(daemon.socket()).unwrap();
        client.write_all(format!("{{\"command\":\"{command}\"}}\n").as_bytes()).unwrap();
        client
    };
    let answer = |mut client: UnixStream| {
        let mut text = String::new();
        client.read_to_string(&mut text).unwrap();
        text
    };
    let _begun = order("reload");
    let mut file = File::create(daemon.config_path()).unwrap();
    let queued = order("reload");
    // Clients are read in turn, and this one is refused without the control loop.
    assert!(answer(order("nonsense")).contains("does not understand"));
    daemon.process.signal(Signal::SIGTERM);
    assert_eq!(answer(queued), "");
    file.write_all(config.as_bytes()).unwrap();
    drop(file);
    assert!(daemon.process.wait().unwrap().success());
    assert_eq!(price(&line), Some(0));
}
