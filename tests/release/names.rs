//! The release's flags, JSON keys and metrics.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;
use testbed::daemon::Daemon;
use testbed::interrupt::wait_for;
use testbed::line::{Line, RIGHT};
use testbed::process::{Process, command, output};

use crate::{kept, ours, released};

type Names = BTreeSet<String>;

/// The release must have exactly the lines of `file`, and ours at least those.
#[track_caller]
fn assert_kept(file: &str, names_of: impl Fn(&Path) -> Names) {
    let listed: Names = fs::read_to_string(kept(file)).unwrap().lines().map(Into::into).collect();
    assert_eq!(names_of(&released()), listed, "{file} is not the release's list");
    let now = names_of(&ours());
    let lost: Vec<_> = listed.difference(&now).collect();
    assert!(lost.is_empty(), "these are gone: {lost:#?}");
}

#[test]
fn its_commands_and_flags_are_kept() {
    assert_kept("flags.txt", |program| {
        let help = |words: &[&str]| output(command(program).args(words).arg("--help"), "").unwrap();
        let mut names = Names::new();
        for line in section(&help(&[]), "Commands:") {
            let name = line.split_whitespace().next().unwrap();
            if name != "help" {
                let help = help(&[name]);
                let flags = section(&help, "Options:").flat_map(flags_in);
                names.extend(flags.map(|flag| format!("{name} {flag}")));
            }
        }
        names
    });
}

/// The indented lines under `heading`.
fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    let below = help.lines().skip_while(move |line| *line != heading).skip(1);
    below
        .take_while(|line| line.is_empty() || line.starts_with(' '))
        .filter(|line| !line.trim().is_empty())
}

/// The flags that a line of help defines, and their aliases.
fn flags_in(line: &str) -> impl Iterator<Item = &str> {
    let aliases = line.split_once("[alias").map_or("", |(_, aliases)| aliases);
    let own = line.split_whitespace().take_while(|word| word.starts_with('-'));
    (own.chain(aliases.split_whitespace().filter(|word| word.starts_with('-'))))
        .map(|flag| flag.trim_end_matches([',', ']']))
}

/// A daemon whose link has seen a record, so that it has a value for everything.
fn busy_daemon(line: &Line, program: &Path) -> Daemon {
    let flags = "--iface out --capacity 100mbit --metrics 127.0.0.1:9643";
    let daemon = Daemon::spawn(line.router.command(program), flags, None).unwrap();
    wait_for("a round trip", || {
        line.price(RIGHT[0])?;
        Ok(daemon.link()?.rtt_ms)
    })
    .unwrap();
    daemon
}

#[test]
fn its_json_keys_are_kept() {
    assert_kept("json-keys.txt", |program| {
        let line = Line::new().unwrap();
        let daemon = busy_daemon(&line, program);
        let mut receiver = Process::spawn(line.right.command(program).arg("recv")).unwrap();
        receiver.wait_for_log("listening").unwrap();
        let mut names = Names::new();
        for (host, words, path) in [
            (&line.router, "status --socket", Some(daemon.socket())),
            (&line.router, "check", Some(kept("every-key.toml"))),
            (&line.router, "doctor --iface out", None),
            (&line.router, "plan --surge 66%", None),
            (&line.router, "sim", Some(kept("scenarios/live/join.toml"))),
            (&line.left, &format!("send {} --time 0.3s --peak 1mbit", RIGHT[0]), None),
        ] {
            let mut command = host.command(program);
            let output = command.args(words.split(' ')).args(path).arg("--json").output().unwrap();
            let json =
                serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
            add_keys(&json, &format!("{} ", words.split(' ').next().unwrap()), &mut names);
        }
        names
    });
}

/// Each as `jq` would name it. A law's parameters are checked with the files.
fn add_keys(value: &Value, path: &str, names: &mut Names) {
    match value {
        Value::Object(keys) if !path.ends_with(".params") => {
            for (key, value) in keys {
                let path = format!("{path}.{key}");
                add_keys(value, &path, names);
                names.insert(path);
            }
        }
        Value::Array(items) => {
            items.iter().for_each(|item| add_keys(item, &format!("{path}[]"), names))
        }
        _ => {}
    }
}

#[test]
fn its_metrics_keep_their_names_types_and_labels() {
    assert_kept("metrics.txt", |program| {
        let line = Line::new().unwrap();
        let _daemon = busy_daemon(&line, program);
        let page = wait_for("the round trip's metric", || {
            line.price(RIGHT[0])?;
            let page = line.router.run("curl -qsSf --noproxy * http://127.0.0.1:9643/metrics")?;
            Ok(page.contains("round_trip_seconds{").then_some(page))
        });
        let mut names = Names::new();
        for row in page.unwrap().lines() {
            names.extend(row.strip_prefix("# TYPE ").map(Into::into));
            if let Some((name, labels)) = row.split_once('{').filter(|_| !row.starts_with('#')) {
                let labels = labels.split(',').filter_map(|label| label.split_once('='));
                names.extend(labels.map(|(label, _)| format!("{name} has the label {label}")));
            }
        }
        names
    });
}
