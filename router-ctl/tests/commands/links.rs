//! The links that keys and flags come to.

use serde_json::Value;

use crate::{json, refusal, run};

/// Keys are separated by semicolons.
fn table(keys: &str) -> String {
    format!("[[link]]\niface = 'wan0'\n{}\n", keys.replace("; ", "\n"))
}

/// Also checks that the printed file means the same.
#[track_caller]
fn checked(file: &str) -> Value {
    let settings = json("check file.toml --json", file);
    assert_eq!(json("check file.toml --json", run("check file.toml", file).stdout), settings);
    settings
}

#[test]
fn each_link_gets_its_name_direction_hook_and_queue() {
    const LINE: &str = "download = '500mbit'; upload = '40mbit'";
    for (keys, expected) in [
        ("capacity = '1mbit'", "wan0 egress tc auto 1000000"),
        ("capacity = '1mbit'; hook = 'xdp'", "wan0 ingress xdp auto 1000000"),
        ("capacity = '1mbit'; direction = 'Ingress'", "wan0 ingress tc auto 1000000"),
        ("capacity = '1mbit'; queue = 'virtual'", "wan0 egress tc virtual 1000000"),
        ("download = '1mbit'; queue = 'virtual'", "wan0-download ingress tc virtual 1000000"),
        ("upload = 'auto'", "wan0-upload egress tc auto null"),
        ("download = '1mbit'; name = 'dsl'", "dsl-download ingress tc auto 1000000"),
        (LINE, "wan0-download ingress tc auto 500000000, wan0-upload egress tc auto 40000000"),
        (
            &format!("{LINE}; hook = 'xdp'; queue = 'qdisc'"),
            "wan0-download ingress xdp auto 500000000, wan0-upload egress tc qdisc 40000000",
        ),
        (
            &format!("{LINE}; hook = 'xdp'; queue = 'qdisc'; facing = 'subscribers'"),
            "wan0-download egress tc qdisc 500000000, wan0-upload ingress xdp auto 40000000",
        ),
    ] {
        let describe = |link: &Value| {
            let values = ["name", "direction", "hook", "queue", "capacity_bps"]
                .map(|key| link[key].to_string());
            values.join(" ").replace('"', "")
        };
        let links: Vec<String> =
            checked(&table(keys))["links"].as_array().unwrap().iter().map(describe).collect();
        assert_eq!(links.join(", "), expected, "{keys}");
    }
}

#[test]
fn both_links_of_a_line_have_its_other_port() {
    let settings = checked(&table("download = '9mbit'; upload = '1mbit'; bridge_to = 'lan0'"));
    assert_eq!([0, 1].map(|link| &settings["links"][link]["bridge_to"]), ["lan0"; 2]);
}

#[test]
fn trust_is_a_word_a_string_or_a_list() {
    let (all, some) = (json!(["0.0.0.0/0", "::/0"]), json!(["10.0.0.0/8", "fd00::1/128"]));
    for (keys, expected) in [
        ("capacity = '1gbit'", &all),
        ("upload = '1gbit'", &json!([])),
        ("upload = '1gbit'; trust = 'ALL'", &all),
        ("capacity = '1gbit'; trust = 'none'", &json!([])),
        ("capacity = '1gbit'; trust = []", &json!([])),
        ("capacity = '1gbit'; trust = '10.0.0.0/8, fd00::1'", &some),
        ("capacity = '1gbit'; trust = ['10.1.2.3/8', 'fd00::1', '10.0.0.0/8']", &some),
    ] {
        assert_eq!(&checked(&table(keys))["links"][0]["trust"], expected, "{keys}");
    }
    let hosts = |count| {
        let hosts: Vec<String> = (1..=count).map(|host| format!("10.0.0.{host}")).collect();
        table(&format!("capacity = '1gbit'; trust = {hosts:?}"))
    };
    assert_eq!(checked(&hosts(16))["links"][0]["trust"][15], "10.0.0.16/32");
    assert!(
        refusal("check file.toml", hosts(17))
            .contains(":4: trust: \"10.0.0.17\" is one prefix more than the limit of 16")
    );
}

#[test]
fn framing_is_a_string_or_a_list_of_cakes_keywords() {
    for (keys, expected) in [
        ("overhead = 24", json!(null)),
        ("framing = 'raw'", json!("raw")),
        ("framing = 'DOCSIS'; overhead = 0", json!("overhead 18 mpu 64")),
        ("framing = ['pppoe-ptm', 'ether-vlan']", json!("overhead 34 ptm")),
        ("framing = 'conservative overhead=-4, mpu 96'", json!("overhead -4 mpu 96 atm")),
        ("framing = 'raw ethernet'", json!("raw overhead 38 mpu 84")),
    ] {
        let settings = checked(&table(&format!("upload = '1gbit'; {keys}")));
        assert_eq!(settings["links"][0]["framing"], expected, "{keys}");
    }
    let loose = "run --iface absent0 --framing docsis overhead -4 --framing atm --upload 1mbit";
    assert!(refusal(loose, "").contains("no interface is named"));
}

#[test]
fn the_flow_table_has_a_size_for_the_whole_daemon() {
    let link = table("capacity = '1gbit'");
    assert_eq!(checked(&link)["max_flows"], 100_000);
    for size in [8, 10_000_000] {
        assert_eq!(checked(&format!("max_flows = {size}\n{link}"))["max_flows"], size);
    }
    for size in ["7", "10000001", "-1", "'many'"] {
        let message = refusal("check file.toml", format!("max_flows = {size}\n{link}"));
        assert!(
            message.contains(":1: max_flows") && message.contains("8 to 10000000"),
            "{message}"
        );
    }
    assert!(
        refusal("check file.toml", link + "max_flows = 8")
            .contains(":4: max_flows is for the whole daemon")
    );
    assert!(refusal("run --config file.toml --max-flows 8", "").contains("at the top of the file"));
    assert!(
        refusal("run --iface absent0 --upload 1mbit --max-flows 7", "").contains("8 to 10000000")
    );
}

#[test]
fn settings_that_do_not_fit_are_refused_as_keys_and_as_flags() {
    for (settings, expected) in [
        ("capacity=1gbit upload=1mbit", "capacity cannot go with download or upload"),
        ("download=1gbit direction=ingress", "direction goes with capacity"),
        ("capacity=1gbit facing=internet", "facing goes with download and upload"),
        ("capacity=1gbit direction=egress hook=xdp", "xdp sees only what arrives"),
        ("upload=1gbit hook=xdp", "xdp sees only what arrives"),
        ("capacity=1gbit direction=ingress queue=qdisc", "use the virtual queue"),
        ("download=1gbit queue=qdisc", "use the virtual queue"),
        ("upload=1gbit framing=docsis overhead=4", "overhead cannot go with framing"),
        ("upload=1gbit framing=pppoe-pmt", "did you mean pppoe-ptm?"),
        ("upload=1gbit framing=overhead,257", "needs a number of bytes from -64 to 256"),
        ("upload=1gbit framing=mpu", "needs a number of bytes from 0 to 256"),
        ("upload=1gbit framing=overhead,256,docsis", "adds up to more than 256"),
        ("upload=1gbit framing=", "is empty"),
        ("download=500", "download: \"500\" is ambiguous"),
        ("upload=0mbit", "8kbit or more"),
        ("capacity=1gbit direction=ingres", "did you mean ingress?"),
        ("upload=1gbit facing=subscriber", "did you mean subscribers?"),
        ("upload=1gbit trust=10.0.0.0/33", "\"10.0.0.0/33\" is not all, none or a network"),
        ("upload=1gbit trust=", "\"\" is not all, none or a network"),
        ("upload=1gbit trust=10.0.0.1,all", "\"all\" cannot be part of a list"),
    ] {
        let keys = settings.replace('=', "='").replace(' ', "'; ") + "'";
        let flags = format!("run --iface absent0 --{}", settings.replace(' ', " --"));
        for message in [refusal("check file.toml", table(&keys)), refusal(&flags, "")] {
            assert!(message.contains(expected), "{settings}: {message}");
        }
    }
}

#[test]
fn the_links_of_different_tables_may_not_collide() {
    let line = table("download = '1gbit'; upload = '1gbit'");
    let many: String =
        (0..2049).map(|index| line.replace("wan0", &format!("wan{index}"))).collect();
    for (file, expected) in [
        (
            line.clone() + &table("capacity = '1gbit'; hook = 'xdp'"),
            ":6: an earlier link already controls the ingress of wan0",
        ),
        (
            line + "[[link]]\niface = 'lan0'\nname = 'wan0'\nupload = '1gbit'",
            "also named \"wan0-upload\"",
        ),
        (table(&format!("upload = '1gbit'; name = '{}'", "n".repeat(94))), "with -upload added"),
        (many, ":8194: is one link more than the limit of 4096"),
    ] {
        let message = refusal("check file.toml", file);
        assert!(message.contains(expected), "{message}");
    }
}
