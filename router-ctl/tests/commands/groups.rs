//! `check` on groups, weights and LibreQoS's files.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::{json, refusal, run};

const CSV: &str = include_str!("../../../deploy/provider/ShapedDevices.csv");
const NETWORK: &str = include_str!("../../../deploy/provider/network.json");
const LINE: &str = "[[link]]\niface = 'wan0'\ndownload = '1gbit'\nupload = '1gbit'\n";

fn check(csv: impl AsRef<[u8]>, network: &str) -> Output {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in [("s.csv", csv.as_ref()), ("n.json", network.as_bytes())] {
        fs::write(folder.path().join(name), bytes).unwrap();
        // A new file is given time to be finished.
        fs::File::open(folder.path().join(name))
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }
    let words = ["check", "--json", "--subscribers", "s.csv", "--network", "n.json"];
    Command::new(env!("CARGO_BIN_EXE_router-ctl"))
        .args(words)
        .current_dir(&folder)
        .output()
        .unwrap()
}

#[track_caller]
fn checked(csv: impl AsRef<[u8]>, network: &str) -> Value {
    let output = check(csv, network);
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

#[track_caller]
fn assert_faults(output: Output, expected: &[&str]) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && output.stdout.is_empty(), "{message}");
    assert_eq!(message.lines().count(), expected.len(), "{message}");
    message
        .lines()
        .zip(expected)
        .for_each(|(line, part)| assert!(line.contains(part), "{part:?} is not in\n{message}"));
}

/// The same cells with another delimiter, each changed by `edit`.
fn respelled(delimiter: char, edit: impl Fn(&str) -> String) -> String {
    let row = |line: &str| {
        let cells = line.split('"').enumerate().map(|(part, text)| {
            if part % 2 == 0 { text.replace(',', "\0") } else { text.to_owned() }
        });
        cells
            .collect::<String>()
            .split('\0')
            .map(&edit)
            .collect::<Vec<_>>()
            .join(&delimiter.to_string())
            + "\n"
    };
    CSV.lines().skip(1).map(row).collect()
}

#[test]
fn an_export_becomes_a_tree_with_one_plan_for_each_circuit() {
    let groups = &checked(CSV, NETWORK)["groups"];
    let names: Vec<_> = groups
        .as_array()
        .unwrap()
        .iter()
        .map(|group| json!([group["name"], group["parent"]]))
        .collect();
    assert_eq!(
        json!(names),
        json!([
            ["Town", null],
            ["North tower", "Town"],
            ["1 Mill Lane", "North tower"],
            ["Café on the square", "North tower"],
            ["School", "Town"]
        ])
    );
    assert_eq!(
        groups[3],
        json!({
            "name": "Café on the square", "id": "1002", "parent": "North tower", "weight": 1.0,
            "prefixes": ["100.64.0.5/32", "100.64.8.0/29", "100.64.0.6/32"], "macs": [],
            "download_bps": 200_000_000, "upload_bps": 20_000_000, "download_min_bps": 10_000_000, "upload_min_bps": 2_500_000,
        })
    );
}

#[test]
fn the_way_that_a_spreadsheet_saved_it_changes_nothing() {
    let quoted = |cell: &str| format!("\"{cell}\"");
    let files = [
        respelled(';', |cell| cell.replace("2.5", "2,5")).into_bytes(),
        respelled('\t', str::to_owned).into_bytes(),
        respelled(',', |cell| quoted(&cell.replace("2.5", "2,50"))).into_bytes(),
        respelled(',', |cell| format!(" \u{a0}{} ", quoted(cell))).into_bytes(),
        format!(
            "sep=,\nSubscribers, \"as of Monday\n\n,,,\n{}",
            CSV.replace('\n', "\n\n,,,,\n  # a \"comment\n")
        )
        .into_bytes(),
        format!("\u{feff}{}", CSV.replace('\n', "\r\n")).into_bytes(),
        format!("\u{feff}{CSV}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CSV.replace("Download Max Mbps", "download_max_mbps").replace("IPv4", "ipv4").into_bytes(),
        format!("```csv\n{CSV}```\n").into_bytes(),
        CSV.replace(",\n", "\n").into_bytes(),
        CSV.replace("Comment", "Comment,sqm").replacen("10,\n", "10,,cake\n", 1).into_bytes(),
        CSV.replacen("10,\n", "10,paid, thank you\n", 1).trim_end().into(),
    ];
    let expected = checked(CSV, NETWORK);
    for file in files {
        assert_eq!(checked(&file, NETWORK), expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn what_can_be_read_in_two_ways_is_refused_with_its_line() {
    let latin1: Vec<u8> = CSV.chars().map(|letter| letter as u8).collect();
    assert_faults(check(latin1, NETWORK), &["s.csv:4: Circuit Name", "s.csv:5: Circuit Name"]);
    for (csv, expected) in [
        (
            CSV.replace("500,500", "\"1,000\",500"),
            "s.csv:6: Download Max Mbps: \"1,000\" is ambiguous",
        ),
        (
            respelled(';', |cell| cell.replace("50", "1.000").replace("1.0000", "500")),
            "s.csv:2: Download Max Mbps: \"1.000\" is ambiguous",
        ),
        (
            CSV.replace("Comment", "Comment,sqm").replace("5,1,50,10,", "5,1,20,5,10,"),
            "s.csv:3: has 14 cells where most rows have 13",
        ),
        (
            CSV.replace("200,20,\n1003", "200,20,\"VIP\n1003")
                .replace("500,\n", "500,a 24\" dish\n"),
            "s.csv:5: a quote opens here",
        ),
        (
            CSV.replace("2001:db8:1::/48", "100.64.2.1"),
            "s.csv:6: IPv6: \"100.64.2.1\" belongs under IPv4",
        ),
        (
            CSV.replace("5,1,50,10,", "5,1,5,50,10,"),
            "s.csv:3: has 14 cells where the header has 13",
        ),
        (CSV.replace("School,4,gateway,Town,,", "School,"), "s.csv:6: has 9 cells"),
        (
            CSV[..CSV.find("100.64.8").unwrap()].to_owned(),
            "s.csv:4: a quote opens here and never closes",
        ),
        (
            CSV.lines().take(2).collect::<Vec<_>>().join("\n"),
            "s.csv:2: no subscriber follows the header",
        ),
        (String::new(), "s.csv: has no header"),
        ("PK\x03\x04".to_owned(), "is a spreadsheet"),
    ] {
        assert_faults(check(csv, NETWORK), &[expected]);
    }
}

#[test]
fn all_faults_of_both_files_are_listed_at_once() {
    let csv = CSV
        .replace("100.64.0.6", "100.64.0.4")
        .replace("5,1,50", "60,1,50")
        .replace("db8:1::", "db8:x::");
    assert_faults(
        check(csv, &NETWORK.replace(": 60", ": \"fast\"")),
        &[
            "n.json:6: uploadBandwidthMbps: \"fast\" is not a rate",
            "s.csv:3: the download minimum of 60.0 Mbit/s is above the maximum",
            "s.csv:5: 100.64.0.4/32 is given twice: \"1 Mill Lane\" has it on line 3",
            "s.csv:6: IPv6: \"2001:db8:x::/48\" is not an address",
        ],
    );
    let renamed = CSV.replace("Upload Max", "Up Max").replace("IPv4", "Address");
    assert_faults(
        check(renamed, NETWORK),
        &["s.csv:2: the column IPv4 is missing", "s.csv:2: the column Upload Max Mbps is missing"],
    );
    let without_ids =
        CSV.replace("1001,", ",").replace("1003,", ",").replace("100.64.1.0/24", "100.64.0.4");
    assert_faults(check(without_ids, NETWORK), &["s.csv:6: 100.64.0.4/32 is given twice"]);
    assert_faults(check(CSV, &NETWORK[..90]), &["ends too early"]);
    for (text, cause) in [
        (": NaN", "has no NaN"),
        (": -Infinity", "has no NaN"),
        (": 60 // é", "has no comments"),
        (": /* */ 60", "has no comments"),
    ] {
        assert_faults(
            check(CSV, &NETWORK.replace(": 60", text)),
            &[&format!("n.json:6: JSON {cause}")],
        );
    }
    let groups = "[[link.group]]\nname = 'a'\nparent = 'b'\n[[link.group]]\nname = 'b'\nparent = 'a'\nweight = 0\n[[link.group]]\nname = 'c'\n[[link.group]]\nname = 'c'\n";
    assert_faults(
        run("check file.toml", format!("{LINE}{groups}")),
        &[
            "file.toml:6: \"a\" is its own ancestor",
            "file.toml:11: weight",
            "file.toml:15: \"c\" has the same name",
        ],
    );
}

#[test]
fn what_is_only_odd_gets_a_warning() {
    let warnings = |csv: &str, network: &str| checked(csv, network)["warnings"].to_string();
    assert_eq!(warnings(CSV, NETWORK), "[]");
    assert!(
        warnings(CSV, &NETWORK.replace("300", "12"))
            .contains("n.json:6: the download minimums in \\\"North tower\\\" come to 15.0 Mbit/s")
    );
    assert!(
        warnings(&CSV.replace("1003", "\"#1003\""), NETWORK).contains("s.csv:6: starts with #")
    );
    let with_sqm = CSV.replace(",\n", ",,\n").replace("Comment", "Comment,sqm");
    for (csv, expected) in [
        (CSV.replace("50,10,", "50,10"), "s.csv:3: has 12 cells where the header has 13"),
        (with_sqm.replace("50,10,,", "50,10,VIP"), "s.csv:3: has 13 cells where the header has 14"),
        (
            CSV.replace("gateway,Town", "gateway,Twon"),
            "s.csv:6: the parent \\\"Twon\\\" is unknown",
        ),
    ] {
        assert!(warnings(&csv, NETWORK).contains(expected), "{expected}");
    }
    assert!(warnings(CSV, "{}").contains("every parent is ignored"));
    assert!(
        warnings(&CSV.replace("6,,10,2.5,200", "6,,10,2.5,100"), NETWORK)
            .contains("s.csv:5: this circuit has other rates on line 4")
    );
}

#[test]
fn ids_find_parents_and_tell_namesakes_apart_and_a_virtual_node_limits_nothing() {
    let network = r#"{"Region": {"virtual": true, "downloadBandwidthMbps": 0, "children": {
        "Mast": {"id": "m1", "downloadBandwidthMbps": 10.5, "uploadBandwidthMbps": 1, "children": {
        "Mast": {"id": 2, "downloadBandwidthMbps": 5, "uploadBandwidthMbps": 1, "type": "ap"}}}}}}"#;
    let csv = "Circuit ID,Circuit Name,Parent Node,Parent Node ID,IPv4,Download Max Mbps,Upload Max Mbps\n\
        a,\"<b>\x1b[2J\nSmith\",Mast,2,10.0.0.1,1,1\nb,<b> [2J Smith,,m1,::ffff:10.0.0.2,1,1\n";
    let groups = checked(csv, network)["groups"].take();
    let row = |group: &Value| {
        json!([group["name"], group["parent"], group["download_bps"], group["prefixes"]])
    };
    assert_eq!(
        json!(groups.as_array().unwrap().iter().map(row).collect::<Vec<_>>()),
        json!([
            ["Region", null, null, []],
            ["Mast (m1)", "Region", 10_500_000, []],
            ["Mast (2)", "Mast (m1)", 5_000_000, []],
            ["<b> [2J Smith (a)", "Mast (2)", 1_000_000, ["10.0.0.1/32"]],
            ["<b> [2J Smith (b)", "Mast (m1)", 1_000_000, ["10.0.0.2/32"]],
        ])
    );
}

#[test]
fn a_parent_is_found_by_its_anchor_its_id_its_key_or_its_name() {
    let network = r#"{"n1": {"name": "Hill", "virtual": true}, "n2": {"name": "Vale", "id": "v", "virtual": true},
        "Town": {"name": "Town", "id": "t", "virtual": true}}"#;
    let parents =
        ["Hill,,", "n1,,", "n2,,", "Hill,t,v", "Hill,t,gone", "none,,", "NONE,,", "Moon,,"];
    let row = |(parent, host)| format!("{host},{parent},10.0.0.{host},1,1\n");
    let csv = "Circuit ID,Parent Node,Parent Node ID,Anchor Node ID,IPv4,Download Max Mbps,Upload Max Mbps\n".to_owned()
        + &parents.iter().zip(1..).map(row).collect::<String>();
    let checked = checked(csv, network);
    let found: Vec<_> =
        checked["groups"].as_array().unwrap()[3..].iter().map(|group| &group["parent"]).collect();
    assert_eq!(json!(found), json!(["Hill", "Hill", "Vale", "Vale", "Town", null, null, null]));
    assert_eq!(checked["warnings"].to_string().matches("is unknown").count(), 1);
}

#[test]
fn limits_of_size_and_depth_are_named() {
    let nested = |levels| {
        (0..levels).fold("{}".to_owned(), |inner, level| {
            format!(r#"{{"n{level}": {{"virtual": true, "children": {inner}}}}}"#)
        })
    };
    let csv = CSV.replace("North tower", "n0").replace("Town", "n1");
    assert_eq!(checked(&csv, &nested(31))["groups"][33]["parent"], "n1");
    assert_faults(check(&csv, &nested(2000)), &["nested deeper than the limit of 32 levels"]);
    assert!(
        refusal("check --subscribers /dev/zero", "").contains("larger than the limit of 128 MiB")
    );
}

#[test]
fn weights_are_read_and_written_back() {
    let file = format!(
        "{LINE}[[link.weight]]\nweight = 0.1\nports = [873, '6881-6889']\ndscp = ['LE', 'cs1', 'af41', 46]\nprefixes = '10.0.0.9'\n"
    );
    let expected = json!([{ "weight": 0.1, "ports": ["873-873", "6881-6889"], "dscp": [1, 8, 34, 46], "prefixes": ["10.0.0.9/32"], "mark": null }]);
    assert_eq!(json("check file.toml --json", &file)["links"][1]["weights"], expected);
    assert_eq!(
        json("check file.toml --json", run("check file.toml", &file).stdout)["links"][1]["weights"],
        expected
    );
    for (file, expected) in [
        (file.replace("873", "0"), "file.toml:7: ports"),
        (file.replace("10.0.0.9", "::/0"), "would match IPv4 too"),
        (file.replace("46", "64"), "file.toml:8: dscp"),
        (format!("{LINE}[[link.weight]]\nweight = 2"), "for no flows in particular"),
        (
            LINE.to_owned() + &"[[link.weight]]\nweight = 2\nports = 1\n".repeat(16),
            "at most 15 weights",
        ),
        (format!("{LINE}share = 'host'\ntrust = 'all'"), "leave trust at none"),
        (format!("{LINE}share = 'host'\nlaw = 'rem'"), "need the law rcp"),
        (
            "[[link]]\niface = 'a'\ncapacity = '1gbit'\nshare = 'host'".to_owned(),
            "give download and upload",
        ),
    ] {
        let message = refusal("check file.toml", file);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn what_pasting_and_old_editors_leave_in_toml_is_named() {
    for (file, expected) in [
        (format!("```toml\n{LINE}```\n").into_bytes(), "file.toml:1: this is a Markdown fence"),
        (
            LINE.replace("iface ", "iface\u{a0}").into_bytes(),
            "file.toml:2: this line has a no-break",
        ),
        (
            LINE.replace("'wan0'", "“wan0”").into_bytes(),
            "file.toml:2: this line has typographic quotes",
        ),
        (
            [LINE.as_bytes(), b"name = \"\x95\x5c\"\n"].concat(),
            "file.toml:5: this line is in another encoding, such as Shift JIS",
        ),
        ([LINE.as_bytes(), b"name = \"\x93\x8c\x8b\x9e\"\n"].concat(), "such as Shift JIS"),
    ] {
        let message = refusal("check file.toml", file);
        assert!(message.contains(expected), "{message}");
    }
}
