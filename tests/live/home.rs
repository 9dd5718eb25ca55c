//! A call beside a home's loads, held against SQM in the same guest. docs/performance.md has the figures.

use std::time::Duration;

use router_sim::scenario::Scenario;
use testbed::home::{Contender, Family, Figures, Trial};
use tests::bounds::known_failure;
use tests::scenarios::{PAYLOAD_PART, on_line};

use crate::{built_in, show};

fn home(name: &str) -> Scenario {
    built_in(&format!("home/{name}"))
}

pub(crate) fn measure(trial: Trial) -> Figures {
    let figures = trial.run().unwrap().figures;
    show(format!("{figures:.2?}"));
    figures
}

pub(crate) fn ours(scenario: &Scenario) -> Figures {
    measure(Trial::new(scenario.clone(), Contender::RouterCtl))
}

pub(crate) fn sqm(scenario: &Scenario) -> Figures {
    measure(Trial::new(scenario.clone(), Contender::Sqm))
}

/// Returns both.
#[track_caller]
fn assert_level(scenario: &Scenario) -> (Figures, Figures) {
    let (ours, sqm) = (ours(scenario), sqm(scenario));
    assert!(ours.call_p50_ms <= sqm.call_p50_ms + 1.0 && ours.call_p99_ms <= sqm.call_p99_ms + 1.0);
    assert!(
        ours.download_mbps >= 0.97 * sqm.download_mbps
            && ours.upload_mbps >= 0.97 * sqm.upload_mbps
    );
    (ours, sqm)
}

/// Returns the page's time over SQM's.
#[track_caller]
fn page_spares_the_call(name: &str, p99_ms: f64) -> f64 {
    let (ours, sqm) = (ours(&home(name)), sqm(&home(name)));
    assert!(ours.call_p99_ms <= p99_ms && ours.loss == 0.0);
    ours.page_ms.unwrap() / sqm.page_ms.unwrap()
}

/// Each object leaves its last window unused.
#[track_caller]
fn report_page_time(name: &str, over_sqm: f64) {
    known_failure(format_args!("the time of {name} over SQM's"), over_sqm, ..=1.05, ..=1.1);
}

#[track_caller]
fn assert_unnoticed(figures: &Figures, mbps: f64) {
    assert!(figures.call_p99_ms <= 5.0 && figures.download_mbps >= mbps && figures.loss == 0.0);
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_a_call_does_not_notice_a_page() {
    report_page_time("page", page_spares_the_call("page", 5.0));
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_nor_a_page_beside_downloads() {
    assert!(page_spares_the_call("page-beside-downloads", 5.0) <= 1.05);
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_nor_a_page_on_kept_connections() {
    report_page_time("kept-alive", page_spares_the_call("kept-alive", 20.0));
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_nor_downloads_that_start_together() {
    assert_unnoticed(&ours(&home("forty-downloads")), 27.5);
    assert_unnoticed(&ours(&home("bbr")), 27.5);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_nor_downloads_over_ipv6() {
    let trial = Trial::new(home("forty-downloads"), Contender::RouterCtl);
    assert_unnoticed(&measure(Trial { family: Family::Ipv6, ..trial }), 27.5 * 1428.0 / 1448.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_one_flow_fills_a_long_path() {
    assert_unnoticed(&ours(&home("far-download")), 24.5);
    let mut farther = on_line("home/far-download", [30.0, 6.0], 200, 15.0);
    farther.omit = Duration::from_secs(5);
    assert_unnoticed(&ours(&farther), 0.9 * 30.0 * PAYLOAD_PART);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_near_and_far_flows_get_the_same() {
    let figures = ours(&home("round-trips"));
    assert_unnoticed(&figures, 27.5);
    assert!((figures.flow_mbps[2] / figures.flow_mbps[1] - 1.0).abs() < 0.1);
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_uploads_are_level_with_sqm() {
    for name in ["uploads", "many-uploads"] {
        assert_eq!(assert_level(&home(name)).0.loss, 0.0);
    }
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_both_ways_at_once_has_half_of_sqms_tail() {
    let (ours, sqm) = assert_level(&home("rrul"));
    assert!(ours.call_p99_ms <= sqm.call_p99_ms / 2.0 && ours.loss == 0.0);
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_both_ways_on_a_long_path_is_level_with_sqm() {
    assert_level(&on_line("home/rrul", [30.0, 6.0], 250, home("rrul").duration.as_secs_f64()));
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_a_lopsided_line_is_level_with_sqm() {
    assert_level(&home("lopsided"));
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_quic_with_bbr_is_level_with_sqm() {
    assert!(assert_level(&home("quic-bbr")).0.loss < 0.01);
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_quic_with_cubic_is_level_with_sqm() {
    assert_level(&home("quic-cubic"));
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_many_downloads_are_level_with_sqm() {
    assert_level(&home("many-downloads"));
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_torrent_does_no_more_harm_than_without_control() {
    let ours = ours(&home("torrent"));
    let fifo = measure(Trial::new(home("torrent"), Contender::Fifo));
    assert!(ours.call_loss <= fifo.call_loss && ours.call_p99_ms <= fifo.call_p99_ms);
    assert!(ours.download_mbps >= 0.97 * fifo.download_mbps);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_queue_that_was_there_first_is_gone_within_two_seconds() {
    let trial = Trial::new(home("standing-queue"), Contender::RouterCtl);
    let figures = measure(Trial { late_start: Some(Duration::from_secs(3)), ..trial });
    assert!(figures.call_p50_ms < 5.0 && figures.download_mbps > 0.9 * 20.0 * PAYLOAD_PART);
}
