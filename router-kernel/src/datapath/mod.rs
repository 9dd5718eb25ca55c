//! The router's programs in the kernel: loading them, attaching them, and their maps.

mod attach;
mod bank;
mod claim;
mod flows;
mod mapped;
mod publish;
mod totals;

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

pub use bank::{Bank, DEFAULT_MOST_FLOWS, ProgramKind};
pub use flows::{ActiveFlow, FlowTable, Tally};
pub use publish::publish;
use router_common::maps::{LinkState, SLOTS};
use router_units::spelled_enum;
pub use totals::Totals;

use self::attach::{AddedClsacts, Attachment, Hook};
use self::bank::Role;
use self::claim::Claim;
use crate::netlink::{Interface, Netlink};
use crate::objects::ROUTER;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Ingress,
    Egress,
}
spelled_enum!(Direction, "a direction", { Egress = "egress", Ingress = "ingress" });

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ingress => "ingress",
            Self::Egress => "egress",
        }
    }

    fn opposite(self) -> Self {
        match self {
            Self::Ingress => Self::Egress,
            Self::Egress => Self::Ingress,
        }
    }
}

/// Every copy of the programs that is in use. One serves up to [`SLOTS`] links; another is loaded
/// for each kind of hook, and when two interfaces would share a slot.
pub struct Datapath {
    /// The size of each one's flow table.
    most_flows: u32,
    clsacts: AddedClsacts,
    banks: Vec<(Direction, Weak<RefCell<Bank>>)>,
}

/// One attached link. Dropping it detaches the program.
pub struct Port {
    // Fields drop in this order: the claim must outlast the attachments.
    answers: Option<Attachment>,
    attachment: Attachment,
    slot: Slot,
    claim: Claim,
    kind: ProgramKind,
    direction: Direction,
}

struct Slot {
    bank: Rc<RefCell<Bank>>,
    index: u32,
}

impl Datapath {
    pub fn new(most_flows: u32) -> Self {
        Self { most_flows, clsacts: AddedClsacts::default(), banks: Vec::new() }
    }

    pub fn most_flows(&self) -> u32 {
        self.most_flows
    }

    /// Attaches under the `wanted` hook. Where XDP fails it says why and uses tc, which is also the
    /// only hook at egress.
    pub fn attach(
        &mut self,
        netlink: &mut Netlink,
        interface: &Interface,
        direction: Direction,
        wanted: ProgramKind,
    ) -> Result<Port> {
        let starts_at_ip = interface.starts_at_ip()?;
        refuse_generic_xdp(interface, direction)?;
        let claim = Claim::new(interface, direction)?;
        let mut attach_as = |kind| {
            let slot = self.slot(kind, direction, interface.index)?;
            slot.bank.borrow().state(slot.index).format.set_starts_at_ip(starts_at_ip);
            let hook = Hook { interface, direction, role: Role::Forward };
            let attachment =
                Attachment::new(&mut slot.bank.borrow_mut(), netlink, &mut self.clsacts, hook)?;
            Ok::<_, Error>((attachment, slot, kind))
        };
        let (attachment, slot, kind) = match (direction, wanted) {
            (Direction::Egress, _) | (_, ProgramKind::Tc) => attach_as(ProgramKind::Tc)?,
            (Direction::Ingress, ProgramKind::Xdp) => {
                attach_as(ProgramKind::Xdp).or_else(|error| {
                    log::warn!("{error}; using tc at ingress instead");
                    attach_as(ProgramKind::Tc)
                })?
            }
        };
        Ok(Port { answers: None, attachment, slot, claim, kind, direction })
    }

    /// Lets the link see what goes the other way on its interface, which it needs to lower windows.
    pub fn attach_answers(
        &mut self,
        port: &mut Port,
        netlink: &mut Netlink,
        interface: &Interface,
    ) -> Result<()> {
        let hook = Hook { interface, direction: port.direction.opposite(), role: Role::Answer };
        refuse_generic_xdp(interface, hook.direction)?;
        let mut bank = port.slot.bank.borrow_mut();
        // Windows have passed unseen, so no edge that the table holds is known to be the furthest.
        bank.forget_flows(port.slot.index);
        port.answers = Some(Attachment::new(&mut bank, netlink, &mut self.clsacts, hook)?);
        Ok(())
    }

    /// Keeps the links' signals alive, and passes on the programs' diagnostics.
    pub fn heartbeat(&mut self) -> Result<()> {
        self.banks.retain(|(_, bank)| bank.strong_count() > 0);
        self.live_banks().try_for_each(|bank| bank.borrow_mut().heartbeat())
    }

    fn live_banks(&self) -> impl Iterator<Item = Rc<RefCell<Bank>>> {
        self.banks.iter().filter_map(|(_, bank)| bank.upgrade())
    }

    /// On a slow machine the verifier outlasts a signal, so the running links are kept alive meanwhile.
    fn load_bank(&mut self, kind: ProgramKind) -> Result<Bank> {
        const LOOK_PERIOD: Duration = Duration::from_millis(10);
        let most_flows = self.most_flows;
        thread::scope(|scope| {
            let loading = scope.spawn(|| Bank::load_from(ROUTER, kind, most_flows));
            while self.live_banks().next().is_some() && !loading.is_finished() {
                self.heartbeat()?;
                thread::sleep(LOOK_PERIOD);
            }
            loading.join().unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    fn slot(&mut self, kind: ProgramKind, direction: Direction, ifindex: u32) -> Result<Slot> {
        let index = ifindex % SLOTS;
        let fitting = (self.banks.iter())
            .filter(|(serves, _)| *serves == direction)
            .filter_map(|(_, bank)| bank.upgrade())
            .find(|bank| bank.borrow().kind() == kind && bank.borrow().is_free(index));
        let bank = match fitting {
            Some(bank) => bank,
            None => {
                let bank = Rc::new(RefCell::new(self.load_bank(kind)?));
                self.banks.push((direction, Rc::downgrade(&bank)));
                bank
            }
        };
        bank.borrow_mut().occupy(index);
        Ok(Slot { bank, index })
    }
}

impl Port {
    /// Whether it has a tc filter, which anyone can flush, and not only BPF links.
    pub fn has_filter(&self) -> bool {
        self.attachments().any(|attachment| matches!(attachment, Attachment::Filter { .. }))
    }

    pub fn sees_answers(&self) -> bool {
        self.answers.is_some()
    }

    pub fn detach_answers(&mut self) {
        self.answers = None;
    }

    /// The table that holds the link's flows, and the slot that marks them.
    pub fn flows(&self) -> (Arc<FlowTable>, u32) {
        (self.slot.bank.borrow().flows().clone(), self.slot.index)
    }

    /// Call this now and then, so that other daemons can always learn who has the link.
    pub fn turn_away_rivals(&self) {
        self.claim.drain();
    }

    pub fn kind(&self) -> ProgramKind {
        self.kind
    }

    /// False once the interface has been deleted or has left the namespace, even if another now has
    /// its index.
    pub fn is_attached(&self, netlink: &mut Netlink) -> bool {
        self.attachments().all(|attachment| attachment.is_live(netlink))
    }

    /// The sum of every CPU's counters. They start anywhere, so only differences mean anything.
    pub fn totals(&self) -> Totals {
        self.slot.bank.borrow().totals(self.slot.index)
    }

    /// Lends the state that the program reads.
    pub fn with_state<T>(&self, using: impl FnOnce(&LinkState) -> T) -> T {
        using(self.slot.bank.borrow().state(self.slot.index))
    }

    fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.answers.iter().chain([&self.attachment])
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.bank.borrow_mut().vacate(self.index);
    }
}

/// Behind such a program, Linux 6.18 hands tc some frames without their Ethernet header.
fn refuse_generic_xdp(interface: &Interface, direction: Direction) -> Result<()> {
    if direction == Direction::Ingress && interface.has_generic_xdp_program {
        return Err(Error::GenericXdp { iface: interface.name.clone() });
    }
    Ok(())
}
