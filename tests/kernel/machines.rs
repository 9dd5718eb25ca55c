//! Who a packet belongs to in a home: behind NAT, over both versions of IP, by MAC address and by mark.

use std::fs;
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};
use socket2::SockRef;
use tempfile::TempDir;
use testbed::daemon::Daemon;
use testbed::house::{Exchange, GATEWAY, House, LAPTOP, OUTER, PHONE, SERVER, connect};
use tests::transfer::assert_arrives_intact;

use crate::support::eventually;

const WAN: &str = "[[link]]\niface = 'wan0'\ndownload = '100mbit'\nupload = '100mbit'\n";
const WAYS: [&str; 2] = ["download", "upload"];

fn list(daemon: &Daemon, words: &str) -> Vec<Value> {
    let (key, reply) = (words.split(' ').next().unwrap(), daemon.ask(&format!("{words} --json")));
    let mut reply: Value = serde_json::from_str(&reply.unwrap_or("{}".into())).unwrap();
    serde_json::from_value(reply[key].take()).unwrap_or_default()
}

fn group(daemon: &Daemon, name: &str) -> Value {
    list(daemon, "groups").into_iter().find(|group| group["name"] == name).unwrap_or_default()
}

/// Waits until all of a run of `exchange`'s datagrams count in the group, in these directions.
#[track_caller]
fn wait_until_counted(daemon: &Daemon, exchange: &Exchange, name: &str, ways: &[&str]) {
    let packets = || {
        let group = group(daemon, name);
        ways.iter().map(|way| group[way]["packets"].as_u64().unwrap_or(0)).collect::<Vec<_>>()
    };
    eventually(&format!("packets in {name}"), || {
        let before = packets();
        (0..20).all(|_| exchange.echo().is_some())
            && packets().iter().zip(before).all(|(now, before)| *now >= before + 18)
    });
}

#[test]
fn a_machine_behind_nat_is_one_host_over_all_its_addresses_with_the_name_of_its_lease() {
    let (house, folder) = (House::new().unwrap(), TempDir::new().unwrap());
    let leases = folder.path().join("leases");
    let lines = format!(
        "1 {} 192.168.1.10 anns-laptop *\n1 {} 192.168.1.11 <b>\x1b[2J *\nduid 00:01\n",
        LAPTOP.mac, PHONE.mac
    );
    fs::write(&leases, lines).unwrap();
    house.laptop.ip("address add 2001:db8:2::77/64 dev eth0 nodad").unwrap();
    // This one is there before the daemon, and so is in no news.
    let early = house.exchange(&house.phone, PHONE.addresses[0]).unwrap();
    eventually("NAT", || early.echo().is_some_and(|from| from.ip().to_string() == OUTER[0]));
    let flags = format!("--iface wan0 --share host --leases {}", leases.display());
    let daemon = Daemon::start(&house.router, &flags).unwrap();
    wait_until_counted(&daemon, &early, PHONE.addresses[0], &WAYS);
    for address in [LAPTOP.addresses[0], LAPTOP.addresses[1], "2001:db8:2::77"] {
        wait_until_counted(
            &daemon,
            &house.exchange(&house.laptop, address).unwrap(),
            "anns-laptop",
            &WAYS,
        );
    }
    for address in OUTER {
        wait_until_counted(
            &daemon,
            &house.exchange(&house.router, address).unwrap(),
            "(this router)",
            &WAYS,
        );
    }
    let laptop = group(&daemon, "anns-laptop");
    assert_eq!(
        laptop["prefixes"],
        json!(["192.168.1.10/32", "2001:db8:2::a/128", "2001:db8:2::77/128"])
    );
    assert_eq!(laptop["macs"], json!([LAPTOP.mac]));
    for name in ["anns-laptop", "02-00-00-00-00-0A", "2001:db8:2::77"] {
        assert_eq!(list(&daemon, &format!("groups {name}"))[0]["name"], "anns-laptop", "{name}");
    }
    assert_eq!(daemon.link().unwrap().nat_problem, None);
}

#[test]
fn flows_show_their_inner_addresses_with_no_groups_too() {
    let house = House::new().unwrap();
    house.add_rule("nat", "prerouting", "tcp dport 8080 dnat ip to 192.168.1.11:80").unwrap();
    let daemon = Daemon::with_config(&house.router, WAN, "").unwrap();
    let [near, far] = connect(&house.laptop, SERVER[0], &house.internet).unwrap();
    let listener = house.phone.enter(|| TcpListener::bind((PHONE.addresses[0], 80))).unwrap();
    let visitor = house.internet.enter(|| TcpStream::connect((OUTER[0], 8080))).unwrap();
    let served = listener.accept().unwrap().0;
    let wanted = [
        ("wan0-download", "destination", LAPTOP.addresses[0], far.peer_addr().unwrap().port()),
        ("wan0-upload", "source", LAPTOP.addresses[0], far.peer_addr().unwrap().port()),
        ("wan0-download", "destination", PHONE.addresses[0], 8080),
        ("wan0-upload", "source", PHONE.addresses[0], 8080),
    ];
    eventually("the inner addresses", || {
        for mut stream in [&near, &far, &visitor, &served] {
            std::io::Write::write_all(&mut stream, b"x").unwrap();
        }
        let flows = list(&daemon, "flows");
        wanted.iter().all(|(link, end, address, outer_port)| {
            flows.iter().any(|flow| {
                flow["link"] == *link
                    && flow[end] == *address
                    && flow["outer_address"] == OUTER[0]
                    && flow["outer_port"] == *outer_port
            })
        })
    });
}

#[test]
fn a_group_holds_a_machine_by_its_inner_prefix_or_its_mac_address_and_follows_a_reload() {
    let house = House::new().unwrap();
    let config = |mac: &str| {
        format!(
            "{WAN}[[link.group]]\nname = 'home'\nprefixes = '192.168.1.0/24'\n[[link.group]]\nname = 'kids'\nmacs = '{mac}'\ndownload = '5mbit'\n"
        )
    };
    let daemon = Daemon::with_config(&house.router, &config(PHONE.mac), "").unwrap();
    let laptop = house.exchange(&house.laptop, LAPTOP.addresses[0]).unwrap();
    let phone = PHONE.addresses.map(|address| house.exchange(&house.phone, address).unwrap());
    wait_until_counted(&daemon, &laptop, "home", &WAYS);
    phone.iter().for_each(|own| wait_until_counted(&daemon, own, "kids", &WAYS));
    assert!(daemon.reload(&config(LAPTOP.mac)).unwrap().contains("1 changed"));
    wait_until_counted(&daemon, &laptop, "kids", &WAYS);
    wait_until_counted(&daemon, &phone[0], "home", &WAYS);
    let refusal = daemon.reload(&config("02:00:00:00:0a")).unwrap_err().to_string();
    assert!(refusal.contains("is not a MAC address"), "{refusal}");
}

#[test]
fn a_rule_matches_a_packets_mark_or_its_connections() {
    let house = House::new().unwrap();
    house
        .add_rule(
            "filter",
            "forward",
            "ip saddr 192.168.1.10 ct mark set 0x117\nip saddr 192.168.1.11 meta mark set 0x12",
        )
        .unwrap();
    let rule = "[[link.weight]]\nmark = '0x10/0xf0'\nweight = 'priority'\n";
    let daemon = Daemon::with_config(&house.router, &format!("{WAN}{rule}"), "").unwrap();
    let laptop = house.exchange(&house.laptop, LAPTOP.addresses[0]).unwrap();
    wait_until_counted(&daemon, &laptop, "(priority)", &WAYS);
    let phone = house.exchange(&house.phone, PHONE.addresses[0]).unwrap();
    wait_until_counted(&daemon, &phone, "(priority)", &["upload"]);
    let unmarked = house.exchange(&house.phone, PHONE.addresses[1]).unwrap();
    let packets = || group(&daemon, "(priority)")["upload"]["packets"].as_u64().unwrap();
    let before = packets();
    eventually("100 datagrams", || (0..100).all(|_| unmarked.echo().is_some()));
    assert!(packets() < before + 10);
}

#[test]
fn a_call_goes_first_by_its_dscp_unless_its_group_has_a_maximum() {
    let house = House::new().unwrap();
    let config = format!(
        "{WAN}priority = '30%'\n[[link.group]]\nname = 'guests'\nprefixes = '192.168.1.11'\nupload = '5mbit'\n"
    );
    let daemon = Daemon::with_config(&house.router, &config, "").unwrap();
    for (host, address, dscp, name) in [
        (&house.laptop, LAPTOP.addresses[0], 46, "(priority)"),
        (&house.laptop, LAPTOP.addresses[0], 34, "(priority)"),
        (&house.laptop, LAPTOP.addresses[0], 8, "(other addresses)"),
        (&house.phone, PHONE.addresses[0], 46, "guests"),
    ] {
        let call = house.exchange(host, address).unwrap();
        SockRef::from(&call.near).set_tos_v4(dscp << 2).unwrap();
        wait_until_counted(&daemon, &call, name, &["upload"]);
    }
    let least = group(&daemon, "(priority)")["upload"]["min_bps"].as_u64().unwrap();
    assert!((28_000_000..=30_000_000).contains(&least), "{least}");
    daemon.reload(&config.replace("30%", "off")).unwrap();
    assert_eq!(group(&daemon, "(priority)"), Value::Null);
}

#[test]
fn a_weight_goes_by_the_inner_address_and_counts_for_its_machine() {
    let house = House::new().unwrap();
    let config =
        format!("{WAN}share = 'host'\n[[link.weight]]\nprefixes = '192.168.1.10'\nweight = 0.1\n");
    let daemon = Daemon::with_config(&house.router, &config, "").unwrap();
    for (host, address, weight) in
        [(&house.laptop, LAPTOP.addresses[0], 0.1), (&house.phone, PHONE.addresses[0], 1.0)]
    {
        let exchange = house.exchange(host, address).unwrap();
        wait_until_counted(&daemon, &exchange, address, &WAYS);
        assert_eq!(group(&daemon, address)["weight"], weight);
    }
}

#[test]
fn an_inner_interface_leaves_the_routers_own_traffic_alone_and_warns_of_what_it_misses() {
    const BYTES: u64 = 20_000_000;
    let house = House::new().unwrap();
    let flags = "--iface lan0 --facing subscribers --download 100kbit --upload 100kbit";
    let mut daemon = Daemon::start(&house.router, flags).unwrap();
    daemon.process.wait_for_log("never crosses lan0").unwrap();
    // At the link's rate, each would take half an hour.
    for address in GATEWAY {
        let [near, far] = connect(&house.laptop, address, &house.router).unwrap();
        assert_arrives_intact(&near, &far, BYTES);
        assert_arrives_intact(&far, &near, BYTES);
    }
    eventually("the count", || {
        daemon.links().unwrap().iter().all(|link| link.local > BYTES / 1500)
    });
    assert!(daemon.links().unwrap().iter().all(|link| link.dropped == 0 && link.windowed == 0));
    let [near, far] = connect(&house.laptop, SERVER[0], &house.internet).unwrap();
    assert_arrives_intact(&far, &near, 5000);
    eventually("a window for what crosses the line", || daemon.link().unwrap().windowed > 0);
}
