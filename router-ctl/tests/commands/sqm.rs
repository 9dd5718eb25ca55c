//! `import-sqm`. What it prints is judged by what `check` makes of it.

use crate::{json, refusal, run};

const IMPORT: &str = "import-sqm file.toml";
const CABLE: &str = "
config queue 'eth1'
\toption enabled '1'
\toption interface 'wan'
\toption download '85000'
\toption upload '10000'
\toption qdisc 'cake'
\toption script 'piece_of_cake.qos'
\toption qdisc_advanced '0'
\toption ingress_ecn 'ECN'
\toption itarget 'auto'
\toption linklayer 'none'
\toption overhead '0'
";

/// Each link as `name direction kbit/s framing share`, and the warnings.
#[track_caller]
fn import(file: &str) -> (Vec<String>, String) {
    let output = run(IMPORT, file);
    assert!(output.status.success(), "{output:?}");
    let checked = json("check file.toml --json", &output.stdout);
    let brief = |link: &serde_json::Value| {
        let [name, direction, framing, share] =
            ["name", "direction", "framing", "share"].map(|key| link[key].as_str().unwrap_or("-"));
        let kilobits = link["capacity_bps"].as_u64().unwrap() / 1000;
        format!("{name} {direction} {kilobits} {framing} {share}")
    };
    let (config, warnings) =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap()).into();
    for warning in warnings.lines() {
        assert!(config.contains(&warning.replacen("warning:", "#", 1)), "{config} lacks {warning}");
    }
    (checked["links"].as_array().unwrap().iter().map(brief).collect(), warnings)
}

/// Later options take the place of earlier ones.
fn with(options: &[(&str, &str)]) -> String {
    options
        .iter()
        .fold(CABLE.to_owned(), |file, (key, value)| format!("{file}option {key} '{value}'\n"))
}

#[test]
fn the_way_that_a_section_is_written_changes_nothing() {
    let by_hand = "package sqm\n# It's mine\nconfig queue # the WAN\n option enabled 1\n option \"interface\" w'a'\"n\"\n\
        option download \\\n 85000 # was '90000\n option upload \"10000\"\n option iqdisc_opts 'ingress\n besteffort'\n option ilimit ''";
    let shown = "sqm.@queue[0]=queue\nsqm.@queue[0].enabled='1'\nsqm.@queue[0].interface='wan'\n\
        sqm.@queue[0].download='85000'\nsqm.@queue[0].upload='10000'\n";
    let reopened = CABLE.replace("85000", "1") + "config queue eth1\noption download 85000\n";
    for file in
        [CABLE, &CABLE.replace('\'', "\""), &CABLE.replace('\n', "\r\n"), by_hand, shown, &reopened]
    {
        let (links, warnings) = import(file);
        assert_eq!(links, ["wan-download ingress 85000 - flow", "wan-upload egress 10000 - flow"]);
        assert_eq!(warnings, "");
    }
}

#[test]
fn only_what_sqm_would_shape_becomes_a_link() {
    let other = |name: &str| CABLE.replace("'eth1'", name);
    let file = [
        other("off").replace("enabled '1'", "enabled '0'").replace("85000", "nonsense"),
        other("first"),
        other("again").replace("85000", "5"),
        other("upward").replace("'wan'", "pppoe-wan").replace("85000", "0"),
        other("idle").replace("'wan'", "lte").replace("85000", "0").replace("10000", "0"),
    ];
    let (links, warnings) = import(&file.concat());
    let names: Vec<_> = links.iter().map(|link| link.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["wan-download", "wan-upload", "pppoe-wan-upload"]);
    let expected =
        [(2, "it is not enabled"), (28, "SQM uses only the first"), (54, "it has no rate")];
    assert_eq!(warnings.lines().count(), expected.len(), "{warnings}");
    for (warning, (line, reason)) in warnings.lines().zip(expected) {
        assert!(
            warning.contains(&format!("file.toml:{line}: this section is left out: {reason}")),
            "{warning}"
        );
    }
}

#[test]
fn each_direction_keeps_the_framing_that_its_shaper_had() {
    let adsl = [("linklayer", "atm"), ("overhead", "44"), ("tcMPU", "96")];
    let by = |more: &[(&'static str, &'static str)]| [&adsl[..], more].concat();
    for (options, expected) in [
        (by(&[]), ["overhead 44 mpu 96 atm"; 2]),
        (by(&[("linklayer", "none")]), ["-"; 2]),
        (by(&[("linklayer", "ethernet")]), ["overhead 44 mpu 96"; 2]),
        (by(&[("linklayer_adaptation_mechanism", "tc_stab")]), ["raw overhead 44 mpu 96 atm"; 2]),
        (
            by(&[("qdisc", "fq_codel"), ("script", "simplest.qos")]),
            ["raw overhead 44 mpu 96 atm"; 2],
        ),
        (
            by(&[("eqdisc_opts", "ether-vlan mpu 64")]),
            ["overhead 44 mpu 96 atm", "overhead 48 mpu 64 atm"],
        ),
        (vec![("iqdisc_opts", "docsis ingress")], ["overhead 18 mpu 64", "-"]),
    ] {
        let (links, _) = import(&with(&options));
        let [down, up] = expected;
        let expected = [
            format!("wan-download ingress 85000 {down} flow"),
            format!("wan-upload egress 10000 {up} flow"),
        ];
        assert_eq!(links, expected, "{options:?}");
    }
}

#[test]
fn sharing_by_machine_tells_which_way_the_interface_faces() {
    let (outer, warnings) =
        import(&with(&[("iqdisc_opts", "nat dual-dsthost"), ("eqdisc_opts", "nat dual-srchost")]));
    assert_eq!(outer, ["wan-download ingress 85000 - host", "wan-upload egress 10000 - host"]);
    assert_eq!(warnings, "");
    let (inner, warnings) =
        import(&with(&[("iqdisc_opts", "dual-srchost"), ("eqdisc_opts", "dual-dsthost")]));
    assert_eq!(inner, ["wan-download egress 10000 - host", "wan-upload ingress 85000 - host"]);
    assert_eq!(warnings, "");
}

#[test]
fn tiers_become_priority_and_an_automatic_rate_is_found() {
    let printed = |options: &[(&str, &str)]| {
        let output = run(IMPORT, with(options));
        assert!(run("check file.toml", &output.stdout).status.success());
        String::from_utf8(output.stdout).unwrap()
    };
    let layers = ("script", "layer_cake.qos");
    for (options, has_priority) in [
        (vec![], false),
        (vec![layers], true),
        (vec![("eqdisc_opts", "diffserv4")], true),
        (vec![layers, ("eqdisc_opts", "besteffort")], false),
    ] {
        assert_eq!(printed(&options).contains("priority = \"on\""), has_priority, "{options:?}");
    }
    let automatic = printed(&[("iqdisc_opts", "autorate-ingress")]);
    assert!(automatic.contains("download = \"find\"\nupload = \"10000kbit\""), "{automatic}");
}

#[test]
fn all_that_is_not_carried_over_is_named() {
    let (links, warnings) = import(&with(&[
        ("script", "layer_cake.qos"),
        ("overhead", "22"),
        ("squash_dscp", "1"),
        ("egress_ecn", "NOECN"),
        ("etarget", "20ms"),
        ("colour", "red\n[[link]]\u{1b}"),
        ("eqdisc_opts", "ack-filter rtt 50ms diffserv4 bandwidth 9mbit sideways"),
    ]));
    assert_eq!(links, ["wan-download ingress 85000 - flow", "wan-upload egress 9000 - flow"]);
    let named = [
        "layer_cake",
        "overhead",
        "squash_dscp",
        "NOECN",
        "etarget",
        "colour",
        "ack-filter",
        "rtt 50ms",
        "diffserv4",
        "sideways",
    ];
    assert!(named.iter().all(|word| warnings.contains(word)), "{warnings}");
    assert!(warnings.lines().count() == named.len() && !warnings.contains('\u{1b}'), "{warnings}");
}

#[test]
fn a_wrong_file_is_told_its_line_and_cause() {
    for (file, expected) in [
        (
            CABLE.replace("85000", "85 Mbit"),
            "file.toml:5: download: \"85 Mbit\" is not a whole number",
        ),
        (CABLE.replace("85000", "3"), "file.toml:5: download: "),
        (CABLE.replace("'85000'", "'85000"), "file.toml:5: a quote"),
        (CABLE.replace("'cake'", "fq codel"), "file.toml:7: this value has several words"),
        (
            CABLE.replace("\toption interface 'wan'\n", ""),
            "file.toml:2: this section names no interface",
        ),
        (CABLE.replace("'1'", "'0'"), "shapes nothing"),
        (
            with(&[("linklayer", "atm"), ("overhead", "900")]),
            "file.toml:15: \"overhead\" needs a number",
        ),
        (with(&[("linklayer", "dsl")]), "file.toml:14: linklayer"),
        (with(&[("eqdisc_opts", "mpu")]), "file.toml:14: eqdisc_opts"),
        ("option enabled 1".to_owned(), "file.toml:1: this option has no section"),
        (crate::CONFIG.to_owned(), "file.toml:1: this is no line of OpenWrt's"),
        (String::new(), "shapes nothing"),
    ] {
        let message = refusal(IMPORT, &file);
        assert!(message.contains(expected), "{message} lacks {expected}");
    }
}
