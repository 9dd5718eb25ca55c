//! The groups' part of `/metrics`. Names may be added but never removed.

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use crate::group_status::{GroupStatus, GroupUsage};

/// A name after `router_ctl_group_`, its help, and a group's value if it has one. Totals are counters.
type GroupMetric = (&'static str, &'static str, fn(&GroupUsage) -> Option<f64>);

const METRICS: &[GroupMetric] = &[
    ("load_bytes_per_second", "The load over about half a second.", |own| {
        Some(own.load_bps as f64 / 8.0)
    }),
    ("max_bytes_per_second", "The group's maximum.", |own| Some(own.max_bps? as f64 / 8.0)),
    ("allowed_bytes_per_second", "What its parent allows it now.", |own| {
        Some(own.allowed_bps? as f64 / 8.0)
    }),
    ("round_trip_seconds", "The mean round trip of its flows with windows.", |own| {
        Some(own.rtt_ms? / 1e3)
    }),
    ("bytes_total", "Bytes passed.", |own| Some(own.bytes as f64)),
    ("packets_total", "Packets passed.", |own| Some(own.packets as f64)),
    ("dropped_packets_total", "Packets dropped.", |own| Some(own.dropped as f64)),
];

/// A registry would hash and sort each of what may be a million series.
pub(super) fn render(groups: &[GroupStatus]) -> prometheus::Result<String> {
    let mut page = String::new();
    for (name, help, value) in METRICS {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let usages = (groups.iter().filter(|group| group.is_listed))
            .flat_map(|group| group.usages().map(move |usage| (group, usage)));
        let series: Vec<Metric> = usages
            .filter_map(|(group, usage)| Some(series(group, usage, kind, value(usage)?)))
            .collect();
        if !series.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("router_ctl_group_{name}"));
            family.set_help((*help).to_owned());
            family.set_field_type(kind);
            family.set_metric(series);
            TextEncoder::new().encode_utf8(&[family], &mut page)?;
        }
    }
    Ok(page)
}

fn series(group: &GroupStatus, usage: &GroupUsage, kind: MetricType, value: f64) -> Metric {
    let label = |(name, value): (&str, &String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.clone());
        pair
    };
    let mut metric =
        Metric::from_label([("group", &group.name), ("link", &usage.link)].map(label).into());
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}
