//! A scenario's `[[link]]` tables.

use std::ops::Range;
use std::time::Duration;

use router_daemon::groups::GroupKeys;
use router_daemon::input::{Document, Error, Field, LawParams, Name, QueueSource, span_or};
use router_laws::link::{DEFAULT_INTERVAL, DEFAULT_LAW, LawChoice, LinkCapacity};
use router_laws::params::Params;
use router_laws::units::{Probability, Rate};
use serde::Deserialize;

use super::{CapacityTrace, Change, Link};

const DEFAULT_BUFFER: Duration = Duration::from_millis(40);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LinkKeys {
    pub name: Field,
    capacity: Field,
    trace: Option<Field>,
    told: Option<Field>,
    reverse_told: Option<Field>,
    slots: Option<Field>,
    local_slots: Option<Field>,
    inside: Option<Field>,
    #[serde(default)]
    outages: Vec<OutageKeys>,
    delay: Option<Field>,
    buffer: Option<Field>,
    law: Option<Field>,
    #[serde(default)]
    params: LawParams,
    interval: Option<Field>,
    #[serde(default)]
    change: Vec<ChangeKeys>,
    noise: Option<Field>,
    notice: Option<Field>,
    hook: Option<Field>,
    queue: Option<Field>,
    pacing: Option<Field>,
    loss: Option<Field>,
    qdisc: Option<Field>,
    reverse_capacity: Option<Field>,
    upstream: Option<Field>,
    trust: Option<Field>,
    pub share: Option<Field>,
    #[serde(default)]
    pub group: Vec<GroupKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeKeys {
    at: Field,
    capacity: Option<Field>,
    #[serde(default)]
    params: LawParams,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OutageKeys {
    at: Field,
    until: Field,
}

impl LinkKeys {
    pub(super) fn check(&self, document: &Document) -> Result<Link, Error> {
        let LinkCapacity(capacity) = document.value("capacity", &self.capacity)?;
        let interval = document.optional("interval", &self.interval)?.unwrap_or(DEFAULT_INTERVAL);
        if interval < Duration::from_micros(1) {
            return Err(document
                .error_at(span_or(&self.interval, &self.name), "interval: give 1us or more"));
        }
        let qdisc = self.qdisc.iter().flat_map(|qdisc| qdisc.get_ref().0.split_whitespace());
        let mut link = Link {
            name: document.value::<Name>("name", &self.name)?.0,
            capacity,
            trace: None,
            told: document.optional("told", &self.told)?,
            slots: document.optional("slots", &self.slots)?,
            local_slots: document.optional("local_slots", &self.local_slots)?,
            is_inside: document.optional("inside", &self.inside)?.unwrap_or(false),
            outages: self.outages(document)?,
            delay: document.optional("delay", &self.delay)?.unwrap_or_default(),
            buffer: document.optional("buffer", &self.buffer)?.unwrap_or(DEFAULT_BUFFER),
            law: self.law(document, &Params::new(), &self.params, capacity)?,
            interval,
            changes: Vec::new(),
            noise: document
                .optional::<Probability>("noise", &self.noise)?
                .unwrap_or_default()
                .get(),
            notice: document.optional("notice", &self.notice)?.unwrap_or_default(),
            hook: document.optional("hook", &self.hook)?.unwrap_or_default(),
            queue: document.optional("queue", &self.queue)?.unwrap_or_default(),
            pacing: document.optional("pacing", &self.pacing)?,
            loss: document.optional("loss", &self.loss)?.unwrap_or_default(),
            qdisc: qdisc.map(str::to_owned).collect(),
            upstream: document.optional("upstream", &self.upstream)?.unwrap_or(false),
            trust: self.trust.as_ref().map(|trust| trust.get_ref().0.clone()),
            members: None,
            reverses: None,
        };
        if link.upstream && link.queue == QueueSource::Qdisc {
            let cause = "queue: a router cannot read a queue that is upstream of it";
            return Err(document.error_at(span_or(&self.queue, &self.name), cause));
        }
        if link.is_inside && !link.upstream {
            return Err(
                document.error_at(span_or(&self.inside, &self.name), "inside: give upstream too")
            );
        }
        if let Some(told) = self.reverse_told.as_ref().filter(|_| self.reverse_capacity.is_none()) {
            return Err(document.error_at(told.span(), "reverse_told: give reverse_capacity too"));
        }
        for keys in &self.change {
            let at = document.value("at", &keys.at)?;
            if link.changes.last().is_some_and(|earlier| earlier.at >= at) {
                return Err(
                    document.error_at(keys.at.span(), "at: list a link's changes in order of time")
                );
            }
            let (capacity, law) = link.at(at);
            let capacity = document
                .optional("capacity", &keys.capacity)?
                .map_or(capacity, |LinkCapacity(new)| new);
            let earlier = law.map(LawChoice::params).cloned().unwrap_or_default();
            link.changes.push(Change {
                at,
                capacity,
                law: self.law(document, &earlier, &keys.params, capacity)?,
            });
        }
        Ok(Link { trace: self.trace(document)?, ..link })
    }

    fn trace(&self, document: &Document) -> Result<Option<CapacityTrace>, Error> {
        let Some(field) = &self.trace else {
            return Ok(None);
        };
        if let Some(capacity) = self.change.iter().find_map(|change| change.capacity.as_ref()) {
            let cause = "capacity: the link's trace sets its rate, so a change cannot";
            return Err(document.error_at(capacity.span(), cause));
        }
        let name = &field.get_ref().0;
        (CapacityTrace::load(name, document.folder()).map(Some))
            .map_err(|fault| document.error_at(field.span(), format!("trace: {name:?} {fault}")))
    }

    fn outages(&self, document: &Document) -> Result<Vec<Range<Duration>>, Error> {
        let mut outages: Vec<Range<Duration>> = Vec::new();
        for keys in &self.outages {
            let outage = document.value("at", &keys.at)?..document.value("until", &keys.until)?;
            if outage.is_empty() {
                return Err(document.error_at(keys.until.span(), "until: give a time after at"));
            }
            if outages.last().is_some_and(|earlier| earlier.end >= outage.start) {
                let cause = "at: begin each outage after the end of the one before";
                return Err(document.error_at(keys.at.span(), cause));
            }
            outages.push(outage);
        }
        Ok(outages)
    }

    /// The way back of the link with this number, if it has a capacity. It has the same law and
    /// buffer time, and takes the changes of the law's parameters.
    pub(super) fn way_back(
        &self,
        document: &Document,
        links: &[Link],
        number: usize,
    ) -> Result<Option<Link>, Error> {
        let Some(field) = &self.reverse_capacity else {
            return Ok(None);
        };
        let LinkCapacity(capacity) = document.value("reverse_capacity", field)?;
        let forward = &links[number];
        let name = format!("{}-reverse", forward.name);
        if links.iter().any(|link| link.name == name) {
            let cause = format!("the way back is named {name:?}, as another link is: rename one");
            return Err(document.error_at(field.span(), cause));
        }
        let resized = |law: &Option<LawChoice>| {
            let params = law.as_ref().map(LawChoice::params).cloned().unwrap_or_default();
            self.law(document, &params, &LawParams::default(), capacity)
        };
        let change =
            |change: &Change| Ok(Change { at: change.at, capacity, law: resized(&change.law)? });
        Ok(Some(Link {
            name,
            capacity,
            law: resized(&forward.law)?,
            changes: forward.changes.iter().map(change).collect::<Result<_, Error>>()?,
            trace: None,
            told: document.optional("reverse_told", &self.reverse_told)?,
            outages: Vec::new(),
            loss: Probability::ZERO,
            upstream: false,
            reverses: Some(number),
            ..forward.clone()
        }))
    }

    /// The link's law, with `params` laid over `earlier`.
    fn law(
        &self,
        document: &Document,
        earlier: &Params,
        params: &LawParams,
        capacity: Rate,
    ) -> Result<Option<LawChoice>, Error> {
        let name = self.law.as_ref().map_or(DEFAULT_LAW, |law| law.get_ref().0.trim());
        let span = span_or(&self.law, &self.name);
        if name.eq_ignore_ascii_case("none") {
            return match params.is_empty() {
                true => Ok(None),
                false => {
                    Err(document
                        .error_at(span, "a link without a law takes no params: remove them"))
                }
            };
        }
        let build = |params: Params| {
            LawChoice::new(name, earlier.clone().into_iter().chain(params).collect(), capacity)
        };
        params.choose(document, span, build).map(Some)
    }
}
