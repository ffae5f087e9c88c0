//! Reads the situation of each address from what is known of the region, for `buddy` to decide on.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use ringcdn_config::{NodeId, Takeover};

use super::buddy::{Done, Situation, Step};
use super::contact::{Contact, Health};
use super::wire::{AddressUse, Claim, Hearing, Lifecycle, Regard, Status, Tag};
use super::{Action, Membership};
use crate::view::{can_stand_in, succession};

/// A node that has never been heard may only be starting later than this one.
const UNHEARD_NODE_TIMEOUT: Duration = Duration::from_secs(3);

/// A `take` can outlive the node that ran it, for as long as a command may run. So an address is
/// taken again at these times after a node has vanished that may have been taking it.
const RETAKE_AFTER: [Duration; 3] = [
    Duration::from_secs(5),
    Duration::from_secs(15),
    Duration::from_secs(35),
];

/// How far a leaving node is with passing on its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// It holds no address any more.
    Done,
    /// Another node has yet to take one.
    Pending,
    /// No other node can take them.
    Impossible,
}

impl Membership {
    pub(super) fn takeover(&self) -> &Takeover {
        self.config[self.own]
            .region
            .map_or(&Takeover::Off, |region| &self.config[region].takeover)
    }

    fn live_status(&self, node: NodeId) -> Option<&Status> {
        if node == self.own {
            Some(&self.status)
        } else {
            self.contact(node).live_status()
        }
    }

    /// Whether `node` runs and means to go on.
    fn is_present(&self, node: NodeId) -> bool {
        let lifecycle = if node == self.own {
            self.status.lifecycle
        } else {
            self.contact(node).lifecycle()
        };
        matches!(lifecycle, Lifecycle::Serving | Lifecycle::Drained)
            && (node == self.own || self.contact(node).health != Health::Down)
    }

    /// The node that should serve on the address of `owner`.
    fn heir(&self, owner: NodeId) -> Option<NodeId> {
        let tag = self.contact(owner).tag;
        let is_able = |node: NodeId| {
            let has_failed = self
                .live_status(node)
                .and_then(|status| status.claim_on(tag))
                == Some(Claim::Unable);
            let contact = self.contact(node);
            let can_see_it =
                contact.regard != Regard::Unlisted && contact.hearing != Hearing::GivenUp;
            node == owner
                || can_stand_in(&self.config, node, owner)
                    && (node == self.own || !has_failed && can_see_it)
        };
        succession(&self.config, owner).find(|node| self.is_present(*node) && is_able(*node))
    }

    /// The nodes whose addresses need a decision: this one, those that are away, and those whose
    /// addresses it holds.
    fn unsettled(&self) -> impl Iterator<Item = NodeId> {
        succession(&self.config, self.own).filter(|node| {
            let is_in_hand = self
                .holds
                .get(&self.contact(*node).tag)
                .is_some_and(|hold| !hold.is_free());
            *node == self.own || is_in_hand || !self.is_present(*node)
        })
    }

    fn may_take_from(&self, owner: NodeId) -> bool {
        let contact = self.contact(owner);
        match contact.lifecycle() {
            _ if owner == self.own => true,
            Lifecycle::Gone if !self.takeover().moves_addresses() => true,
            Lifecycle::Leaving if contact.health != Health::Down => true,
            // Later than this it may have restarted without this node hearing of it, so witnesses
            // are needed.
            Lifecycle::Gone
                if contact.was_heard_within(self.config.cluster.failure_timeout, self.now) =>
            {
                true
            }
            _ if contact.status.is_none() && self.now < UNHEARD_NODE_TIMEOUT => false,
            _ => {
                contact.health == Health::Down
                    && self.has_steady_company()
                    && self.is_missed_by_enough(owner)
            }
        }
    }

    /// No client has ever been sent to a node that was added to the file and has not been heard.
    fn is_unused(&self, owner: NodeId) -> bool {
        owner != self.own && self.contact(owner).status.is_none() && self.contact(owner).is_new
    }

    /// The IP addresses of `owner`, if they can be moved.
    fn movable_ips(&self, owner: NodeId) -> Vec<Tag> {
        let moves = self.config[owner]
            .region
            .is_some_and(|region| self.config[region].takeover.moves_addresses());
        if moves {
            self.contact(owner).public_ips.clone()
        } else {
            Vec::new()
        }
    }

    /// Whether another running node holds, as its own, an address of the contact at `index`.
    pub(super) fn has_been_replaced(&self, index: usize) -> bool {
        let own_ips = |status: &Status| -> Vec<Tag> {
            status
                .addresses
                .uses
                .iter()
                .filter(|it| it.is_own && it.is_held)
                .map(|it| it.ip)
                .collect()
        };
        let contact = &self.contacts[index];
        // A stranger's addresses are known only from what it has said.
        let mut ips = contact.status.as_ref().map(own_ips).unwrap_or_default();
        ips.extend(&contact.public_ips);
        let others = self
            .contacts
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != index);
        let mut statuses = others
            .filter_map(|(_, other)| other.live_status())
            .chain([&self.status]);
        statuses.any(|status| own_ips(status).iter().any(|ip| ips.contains(ip)))
    }

    /// Feeds `rivalry` with all that `other` has done to these addresses, under whichever name.
    fn hash_uses(&self, other: &Contact, ips: &[Tag], rivalry: &mut DefaultHasher) {
        let Some(status) = &other.status else { return };
        for it in status
            .addresses
            .uses
            .iter()
            .filter(|it| ips.contains(&it.ip))
        {
            (
                other.tag,
                it.upsets,
                it.is_held && other.health != Health::Down,
            )
                .hash(rivalry);
        }
        // Version 0.1.0 claims only by name, and a name that is not in this file may stand for any
        // address.
        if other.is_old_version && !ips.is_empty() {
            for claim in status
                .claims
                .iter()
                .filter(|(name, _)| *name != other.tag && self.node_of(*name).is_none())
            {
                claim.hash(rivalry);
            }
        }
    }

    /// How many of [`RETAKE_AFTER`] have passed, if `node` may have left a `take` of `address`
    /// running.
    fn retakes_due_to(&self, node: NodeId, address: Tag, is_earlier: bool) -> Option<usize> {
        let (vanished_at, claims) = self.contact(node).vanished.as_ref()?;
        let may_have_been_taking = if is_earlier {
            !claims.contains(&(address, Claim::Held))
        } else {
            self.missed_at
                .is_some_and(|at| at.abs_diff(*vanished_at) < RETAKE_AFTER[2])
        };
        let passed = RETAKE_AFTER
            .iter()
            .filter(|time| self.now - *vanished_at >= **time)
            .count();
        let runs_commands = matches!(self.takeover(), Takeover::Command { .. });
        if runs_commands && may_have_been_taking && passed > 0 {
            Some(passed)
        } else {
            None
        }
    }

    fn situation(&self, owner: NodeId) -> Situation {
        let tag = self.contact(owner).tag;
        let heir = self.heir(owner);
        let is_own = owner == self.own;
        let is_replaced = !is_own && self.has_been_replaced(owner.index());
        let is_sure = self.may_take_from(owner);
        let mut situation = Situation {
            is_due: heir == Some(self.own) && !self.is_unused(owner),
            is_sure,
            // A node that nobody hears would take its address from a buddy that is serving on it.
            is_sure_to_retake: if is_own { self.has_company() } else { is_sure },
            is_lost: is_own
                && self.takeover().moves_addresses()
                && self.status.addresses.is_lost.contains(&true),
            is_due_elsewhere: self.status.lifecycle == Lifecycle::Leaving
                || !is_own && heir == Some(owner),
            is_held_elsewhere: is_replaced,
            is_outranked: is_replaced,
            can_be_shared: is_own && !self.takeover().moves_addresses(),
            ..Situation::default()
        };
        let mut is_earlier = true;
        let mut rivalry = DefaultHasher::new();
        for node in succession(&self.config, owner) {
            is_earlier &= node != self.own;
            self.retakes_due_to(node, tag, is_earlier)
                .inspect(|retakes| retakes.hash(&mut rivalry));
            if let Some(claim) = self
                .claim_of(node, owner)
                .filter(|claim| node != self.own && *claim != Claim::Unable)
            {
                (self.contact(node).tag, claim).hash(&mut rivalry);
                situation.is_held_elsewhere |= claim == Claim::Held;
                situation.is_outranked |= claim == Claim::Held && is_earlier;
                situation.is_offered |= claim == Claim::Offered;
            }
        }
        let ips = self
            .holds
            .get(&tag)
            .filter(|hold| !hold.is_free())
            .map(|hold| hold.ips.clone());
        let ips = ips.unwrap_or_else(|| self.movable_ips(owner));
        if !ips.is_empty() {
            self.times_missed.hash(&mut rivalry);
            for other in &self.contacts {
                self.hash_uses(other, &ips, &mut rivalry);
            }
        }
        Situation {
            rivalry: rivalry.finish(),
            ..situation
        }
    }

    /// The claim of a running `node` on the address of `owner`. Version 0.1.0 also claims what it
    /// cannot have.
    fn claim_of(&self, node: NodeId, owner: NodeId) -> Option<Claim> {
        if node != owner && !can_stand_in(&self.config, node, owner) {
            return None;
        }
        self.live_status(node)?.claim_on(self.contact(owner).tag)
    }

    pub(super) fn tend_addresses(&mut self) {
        if self.status.lifecycle != Lifecycle::Gone {
            let unsettled: Vec<NodeId> = self.unsettled().collect();
            for hold in self.holds.values_mut() {
                hold.awaits_witnesses = false;
            }
            for owner in unsettled {
                self.tend(owner);
            }
        }
        self.publish_claims();
    }

    fn tend(&mut self, owner: NodeId) {
        let tag = self.contact(owner).tag;
        let situation = self.situation(owner);
        let ips = self.movable_ips(owner);
        let hold = self.holds.entry(tag).or_default();
        let was_in_use = hold.is_in_use();
        let Some(step) = hold.decide(self.now, &situation) else {
            return;
        };
        if step == Step::Take && !was_in_use {
            hold.ips = ips;
        }
        self.actions.push(Action::Address(tag, step));
    }

    fn publish_claims(&mut self) {
        let own = self.contact(self.own).tag;
        let mut claims = Vec::new();
        let mut uses = Vec::new();
        for (owner, hold) in &self.holds {
            let Some(claim) = hold.claim() else { continue };
            claims.push((*owner, claim));
            let is_held = matches!(claim, Claim::Held | Claim::Offered);
            uses.extend(hold.ips.iter().map(|ip| AddressUse {
                ip: *ip,
                is_own: *owner == own,
                is_held,
                upsets: hold.upsets,
            }));
        }
        self.change_status(|status| {
            status.claims = claims;
            status.addresses.uses = uses;
        });
    }

    pub(super) fn give_up(&mut self, address: Tag) {
        let step = self.holds.get_mut(&address).and_then(|hold| hold.give_up());
        self.actions
            .extend(step.map(|step| Action::Address(address, step)));
    }

    pub(crate) fn note_address(&mut self, address: Tag, done: Done) {
        self.holds
            .entry(address)
            .and_modify(|hold| hold.note(self.now, done));
        self.tend_addresses();
        self.announce();
    }

    /// The nodes that a decision on an address may depend on, and whether one awaits a witness.
    pub(super) fn parties(&self) -> (Vec<NodeId>, bool) {
        let mut parties = Vec::new();
        let mut needs_witness = false;
        for owner in self.unsettled() {
            let tag = self.contact(owner).tag;
            let heir = self.heir(owner);
            let has_it = self.holds.get(&tag).is_some_and(|hold| hold.is_in_use());
            if has_it || heir == Some(self.own) {
                let claims = |node: &NodeId| {
                    matches!(
                        self.live_status(*node)
                            .and_then(|status| status.claim_on(tag)),
                        Some(Claim::Held | Claim::Offered)
                    )
                };
                parties.extend(succession(&self.config, owner).filter(claims).chain(heir));
            }
            if self
                .holds
                .get(&tag)
                .is_some_and(|hold| hold.awaits_witnesses)
            {
                // The owner's silence counts only while other nodes can be heard.
                parties.push(owner);
                needs_witness = true;
            }
        }
        (parties, needs_witness)
    }

    /// Who serves on the address of `owner`. It is the earliest in the succession, if several do.
    pub(super) fn holder(&self, owner: NodeId) -> Option<NodeId> {
        let contact = self.contact(owner);
        if self.config[owner].region.is_none()
            || owner != self.own && contact.status.is_none() && contact.health != Health::Down
        {
            return if owner == self.own || contact.health != Health::Down {
                Some(owner)
            } else {
                None
            };
        }
        let with = |claim| {
            succession(&self.config, owner).find(|node| self.claim_of(*node, owner) == Some(claim))
        };
        with(Claim::Held).or_else(|| with(Claim::Offered))
    }

    pub(crate) fn handover(&self) -> Handover {
        let mut in_use = self
            .unsettled()
            .filter(|owner| {
                self.holds
                    .get(&self.contact(*owner).tag)
                    .is_some_and(|hold| hold.is_in_use())
            })
            .peekable();
        match in_use.peek().is_some() {
            false => Handover::Done,
            true if in_use.any(|owner| self.heir(owner).is_some()) => Handover::Pending,
            true => Handover::Impossible,
        }
    }

    /// The nodes whose addresses this one would take, but that too few others can confirm to be
    /// silent.
    pub(crate) fn untaken_for_want_of_witnesses(&self) -> Vec<NodeId> {
        let is_awaited = |owner: &NodeId| {
            let contact = self.contact(*owner);
            self.holds
                .get(&contact.tag)
                .is_some_and(|hold| hold.awaits_witnesses && !hold.is_in_use())
                && contact.silence(self.now) > UNHEARD_NODE_TIMEOUT
        };
        self.unsettled().filter(is_awaited).collect()
    }

    pub(crate) fn uses_any_address(&self) -> bool {
        self.holds.values().any(|hold| hold.is_in_use())
    }

    /// Whether this node has taken its own address, has failed to, or has to wait until the holder
    /// offers it.
    pub(crate) fn has_tried_own_address(&self) -> bool {
        let hold = self.holds.get(&self.contact(self.own).tag);
        hold.is_none_or(|hold| {
            hold.is_free() || matches!(hold.claim(), Some(Claim::Held | Claim::Unable))
        })
    }
}
