//! What `status` and `flows` ask a daemon, and what they make of its answers.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::process::Output;
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{refusal, run};

/// Runs a command against a socket that gives `reply`. Returns the request too.
fn exchange(words: &str, reply: Value) -> (Value, Output) {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("socket");
    let listener = UnixListener::bind(&socket).unwrap();
    let (sender, requests) = mpsc::channel();
    thread::spawn(move || {
        let (mut stream, mut request) = (listener.accept().unwrap().0, String::new());
        BufReader::new(&stream).read_line(&mut request).unwrap();
        sender.send(request).unwrap();
        writeln!(stream, "{reply}").unwrap();
    });
    let output = run(&format!("{words} --socket {}", socket.display()), "");
    let request = requests.try_recv().unwrap_or_else(|_| panic!("no request: {output:?}"));
    (serde_json::from_str(&request).unwrap(), output)
}

/// With one space between words.
fn lines(output: &Output) -> Vec<String> {
    let squeezed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    String::from_utf8_lossy(&output.stdout).lines().map(squeezed).collect()
}

fn flows() -> Value {
    json!({ "flows": [
        {
            "link": "wan0-download", "protocol": "tcp", "source": "2001:db8::1", "source_port": 443,
            "destination": "fd00::2", "destination_port": 50000, "rate_bps": 47_000_000,
            "share_bps": 48_000_000, "rtt_ms": 20.5, "told_by": "window", "no_window": null,
            "window_bytes": 123_000, "outer_address": null, "outer_port": null,
        },
        {
            "link": "wan0-upload", "protocol": "47", "source": "10.0.0.2", "source_port": null,
            "destination": "192.0.2.1", "destination_port": null, "rate_bps": 2_000_000,
            "share_bps": 3_000_000, "rtt_ms": null, "told_by": "marks", "no_window": "not_tcp",
            "window_bytes": null, "outer_address": "203.0.113.1", "outer_port": null,
        },
        {
            "link": "wan0-upload", "protocol": "udp", "source": "10.0.0.3", "source_port": 9,
            "destination": "192.0.2.1", "destination_port": 52430, "rate_bps": null,
            "share_bps": null, "rtt_ms": 1.0, "told_by": "stamp", "no_window": null,
            "window_bytes": null, "outer_address": "203.0.113.1", "outer_port": 61000,
        },
    ] })
}

#[test]
fn flows_says_how_each_is_told() {
    let (request, output) = exchange("flows", flows());
    assert_eq!(request, json!({ "command": "flows", "link": null, "limit": 20 }));
    assert_eq!(
        lines(&output),
        [
            "Link Protocol Source Destination Rate Share Round trip Told by",
            "wan0-download tcp [2001:db8::1]:443 [fd00::2]:50000 47.0 Mbit/s 48.0 Mbit/s 20.5 ms window (123.0 kB)",
            "wan0-upload 47 10.0.0.2 192.0.2.1 2.00 Mbit/s 3.00 Mbit/s - marks (not_tcp)",
            "wan0-upload udp 10.0.0.3:9 192.0.2.1:52430 - - 1.0 ms stamp",
        ]
    );
    assert_eq!(lines(&exchange("flows", json!({ "flows": [] })).1), ["No flows are active."]);
}

#[test]
fn flows_takes_a_link_and_a_limit_and_gives_every_key() {
    let (request, output) = exchange("flows --json --link wan0-upload --limit 10000", flows());
    assert_eq!(request, json!({ "command": "flows", "link": "wan0-upload", "limit": 10000 }));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), flows());
    for limit in ["0", "10001", "-1", "all"] {
        assert!(
            refusal(&format!("flows --socket absent --limit {limit}"), "")
                .contains("from 1 to 10000")
        );
    }
}

#[test]
fn status_counts_the_flows_of_the_links_that_keep_them() {
    let link = |name, used| {
        json!({
            "name": name, "capacity_bps": 100_000_000, "share_bps": 5_000_000,
            "flows": { "stamp": 1, "window": 20, "marks": 300, "one_way": 4 },
            "flow_table": { "used": used, "size": 1000 },
        })
    };
    let links = json!([link("roomy", 999), { "name": "stateless" }, link("crowded", 1000)]);
    assert_eq!(
        lines(&exchange("status", json!({ "status": { "links": links } })).1)[4..],
        [
            "",
            "Link Share Flows By stamp By window By marks One way Flow table",
            "roomy 5.00 Mbit/s 321 1 20 300 4 999 of 1000",
            "crowded 5.00 Mbit/s 321 1 20 300 4 full at 1000",
        ]
    );
}

#[test]
fn an_older_daemon_gives_its_status_and_is_named_as_the_reason_for_no_flows() {
    let status = json!({ "status": { "links": [{ "name": "eth0", "packets": 5 }] } });
    assert_eq!(lines(&exchange("status", status).1).len(), 2);
    let error = "the daemon does not understand the request: unknown variant `flows`, expected one of `status`, `reload`, `set_capacity` at line 1 column 18";
    let (_, output) = exchange("flows", json!({ "error": error }));
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains("is older than this program"),
        "{message}"
    );
}
