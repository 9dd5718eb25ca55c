//! The top of a scenario file, and the checks that span its tables.

use std::collections::HashMap;
use std::time::Duration;

use router_daemon::input::{Document, Error, Field, Name, span_or};
use router_laws::units::text::Spelled;
use serde::Deserialize;

use super::flow_keys::{FlowKeys, Network};
use super::link_keys::LinkKeys;
use super::{Flow, MOST_FLOWS, MOST_LINKS, Model, Scenario, members};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScenarioKeys {
    duration: Field,
    omit: Option<Field>,
    model: Option<Field>,
    seed: Option<Field>,
    offloads: Option<Field>,
    #[serde(default)]
    link: Vec<LinkKeys>,
    #[serde(default)]
    flow: Vec<FlowKeys>,
}

pub(super) fn parse(document: &Document) -> Result<Scenario, Error> {
    let keys: ScenarioKeys = document.parse()?;
    let duration: Duration = document.value("duration", &keys.duration)?;
    if duration < Duration::from_micros(1) {
        return Err(document.error_at(keys.duration.span(), "duration: give 1us or more"));
    }
    let omit = document.optional("omit", &keys.omit)?.unwrap_or(duration * 3 / 4);
    if omit >= duration {
        return Err(document
            .error_at(span_or(&keys.omit, &keys.duration), "omit: give less than the duration"));
    }
    if keys.link.is_empty() || keys.flow.is_empty() {
        return Err(document.error("needs at least one [[link]] and one [[flow]]"));
    }
    if let Some(extra) = keys.link.get(MOST_LINKS) {
        return Err(document.error_at(
            extra.name.span(),
            format!("is one link more than the limit of {MOST_LINKS}"),
        ));
    }
    let numbers = number(document, "link", keys.link.iter().map(|link| &link.name))?;
    number(document, "flow", keys.flow.iter().map(|flow| &flow.name))?;
    let mut links =
        keys.link.iter().map(|link| link.check(document)).collect::<Result<Vec<_>, _>>()?;
    for (number, link) in keys.link.iter().enumerate() {
        links.extend(link.way_back(document, &links, number)?);
    }

    let network = Network { links: &links, numbers, end: duration };
    let (mut flows, mut total) = (Vec::new(), 0);
    for flow_keys in &keys.flow {
        let flow = flow_keys.check(document, &network)?;
        total += u64::from(flow.count);
        if total > MOST_FLOWS {
            return Err(document.error_at(
                flow_keys.name.span(),
                format!("makes more flows than the limit of {MOST_FLOWS}"),
            ));
        }
        flows.push(flow);
    }
    let worth = network.worth(&flows);
    for (flow, flow_keys) in flows.iter_mut().zip(&keys.flow) {
        flow.source = flow_keys.source(document, &network, flow, worth)?;
    }

    let with_keys: Vec<_> = flows.iter().zip(&keys.flow).collect();
    let has_members = keys.link.iter().any(|link| link.share.is_some() || !link.group.is_empty())
        || flows.iter().any(Flow::has_place);
    for number in (0..links.len()).filter(|_| has_members) {
        links[number].members = match links[number].reverses {
            Some(forward) => links[forward].members.clone(),
            None => members::read(document, (number, &keys.link[number]), &links, &with_keys)?,
        };
    }

    let of_links =
        links.iter().filter_map(|link| Some((&link.name, link.law.as_ref()?.effective())));
    let warnings = (of_links.chain(flows.iter().map(|flow| (&flow.name, flow.source.effective()))))
        .flat_map(|(name, effective)| {
            effective.warnings.iter().map(move |warning| format!("{name}: {warning}"))
        })
        .chain(
            links[..keys.link.len()]
                .iter()
                .flat_map(|link| &link.members)
                .flat_map(|own| own.roster.warnings.clone()),
        )
        .collect();
    let has_followers = flows.iter().any(|flow| flow.transport.has_record());
    let needs_packets = flows.iter().any(Flow::is_stock)
        || !has_followers && links.iter().any(|link| link.beyond_fluid().is_some());
    let usual_model = if needs_packets { Model::Packet } else { Model::Fluid };
    let mut scenario = Scenario {
        name: document.name().to_owned(),
        duration,
        omit,
        model: document.optional("model", &keys.model)?.unwrap_or(usual_model),
        seed: document.optional::<u32>("seed", &keys.seed)?.unwrap_or(1).into(),
        offloads: document.optional("offloads", &keys.offloads)?.unwrap_or(true),
        links,
        flows,
        warnings,
    };
    scenario.warnings.extend(
        (0..scenario.links.len()).filter_map(|link| crowding(&scenario, link)).collect::<Vec<_>>(),
    );
    Ok(scenario)
}

/// The bound on a constant gain of `er` depends on the flows, which only a scenario knows.
fn crowding(scenario: &Scenario, link: usize) -> Option<String> {
    let law = scenario.links[link].law.as_ref().filter(|law| law.name() == "er")?;
    let alpha = f64::read(law.params().get("alpha")?).ok().filter(|alpha| *alpha < 2.0)?;
    let following = scenario.flows_on(link).filter(|flow| flow.transport.has_record());
    let weight: f64 =
        following.map(|flow| f64::from(flow.count) * f64::from(flow.weight.get())).sum();
    let name = &scenario.links[link].name;
    (alpha * weight >= 2.0).then(|| format!("{name}: alpha = {alpha} may oscillate: Imer and Başar's bound (20) is alpha < 2/M, and M is {weight}"))
}

/// Numbers the names in order, and refuses a repeated one.
fn number<'a>(
    document: &Document,
    kind: &str,
    names: impl Iterator<Item = &'a Field>,
) -> Result<HashMap<String, usize>, Error> {
    let mut numbers = HashMap::new();
    for (number, field) in names.enumerate() {
        let Name(name) = document.value("name", field)?;
        if numbers.insert(name.clone(), number).is_some() {
            let cause = format!("an earlier {kind} is also named {name:?}: rename one");
            return Err(document.error_at(field.span(), cause));
        }
    }
    Ok(numbers)
}
