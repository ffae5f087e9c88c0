//! Which contact stands for which node, also while the nodes' files differ.
//!
//! A node that has the secret and is not in this node's file is a stranger. So is one that runs at
//! another peer address than the file gives it. Strangers get no work, but a purge has to reach
//! them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ringcdn_config::{Config, NodeId};

use super::Membership;
use super::contact::{Contact, Health};
use super::wire::{AddressDigests, Identity, Key, ReplayGuard, Status, Tag};
use crate::Stranger;

const MAX_STRANGERS: usize = 256;

impl Contact {
    pub(super) fn for_node(
        config: &Config,
        node: NodeId,
        is_new: bool,
        rng: &mut fastrand::Rng,
    ) -> Self {
        let address_digests = AddressDigests::of(config, node);
        let mut contact = Self::new(
            Tag::of(&config[node].name),
            config.peer_address(node),
            address_digests,
            is_new,
            rng,
        );
        contact.follow(config, node);
        contact
    }

    fn follow(&mut self, config: &Config, node: NodeId) {
        self.address = config.peer_address(node);
        self.address_digests = AddressDigests::of(config, node);
        self.public_ips = config[node].public_ips().map(Tag::of_ip).collect();
        self.identity = Some(Identity::of(config, node));
    }
}

impl Membership {
    pub(crate) fn node_of(&self, tag: Tag) -> Option<NodeId> {
        Some(self.config.nodes[*self.index.get(&tag)?].id)
    }

    /// The index of the contact with that name: the file's, unless only a stranger of that name
    /// runs.
    pub(super) fn contact_for(&self, tag: Tag) -> Option<usize> {
        let listed = self.index.get(&tag).copied();
        let runs = |index: &usize| self.contacts[*index].health != Health::Down;
        let strangers = (self.config.nodes.len()..self.contacts.len())
            .filter(|index| self.contacts[*index].tag == tag);
        let mut all = listed.into_iter().chain(strangers);
        all.clone().find(runs).or_else(|| all.next())
    }

    /// The index of the contact that a datagram is from.
    pub(super) fn sender(
        &mut self,
        replay_guard: &ReplayGuard,
        status: &Status,
        from: SocketAddr,
    ) -> Option<usize> {
        if replay_guard.to != self.contact(self.own).tag || replay_guard.from == replay_guard.to {
            return None;
        }
        let strangers = self.config.nodes.len()..self.contacts.len();
        let is_it = |index: &usize| {
            let contact = &self.contacts[*index];
            contact.tag == replay_guard.from
                && contact.address_digests.peer == status.address_digests.peer
        };
        let known = self
            .index
            .get(&replay_guard.from)
            .copied()
            .into_iter()
            .chain(strangers.clone())
            .find(is_it);
        if known.is_some() || strangers.len() >= MAX_STRANGERS {
            return known;
        }
        self.contacts.push(Contact::new(
            replay_guard.from,
            from,
            status.address_digests,
            true,
            &mut self.rng,
        ));
        Some(strangers.end)
    }

    /// Goes on under another file, in which this node is `own`.
    pub(crate) fn reload(&mut self, config: Arc<Config>, own: NodeId) {
        self.key = Key::new(&config.cluster.keyring);
        for node in self.others() {
            let old = &self.config[node];
            let stays = config.node_named(&old.name).is_some_and(|new| {
                new.region == config[own].region
                    && new.public_binds().eq(old.public_binds())
                    && new.ip == old.ip
            });
            if !stays {
                self.give_up(self.contact(node).tag);
            }
        }
        let mut old = std::mem::take(&mut self.contacts);
        for node in &config.nodes {
            let mut contact = Contact::for_node(&config, node.id, true, &mut self.rng);
            let was_new = old
                .iter()
                .find(|it| it.tag == contact.tag)
                .map(|it| it.is_new);
            if let Some(at) = old.iter().position(|it| {
                it.tag == contact.tag && it.address_digests.peer == contact.address_digests.peer
            }) {
                contact = old.remove(at);
                contact.follow(&config, node.id);
            } else if let Some(moved) = old.iter().find(|it| it.tag == contact.tag) {
                // It is down until it restarts at its new address, and then has its full weight at
                // once.
                contact.status.clone_from(&moved.status);
                contact.is_new = moved.is_new;
            }
            if node.host.is_some() {
                contact.is_new = was_new.unwrap_or(true);
                // What the others say of that name is about its new address.
                old.retain(|it| it.tag != contact.tag || it.health == Health::Up);
            }
            self.contacts.push(contact);
        }
        for mut stranger in old
            .into_iter()
            .filter(|it| it.live_status().is_some())
            .take(MAX_STRANGERS / 2)
        {
            stranger.is_watched = false;
            self.contacts.push(stranger);
        }
        self.index = self
            .contacts
            .iter()
            .map(|contact| contact.tag)
            .zip(0..config.nodes.len())
            .collect();
        self.change_status(|status| {
            status.file = config.digest;
            status.addresses.takes_no_clients = !config.is_edge(own);
        });
        self.config = config;
        self.own = own;
        self.announce();
        self.send_heartbeats();
    }

    /// The cache nodes that run, and that this node's file does not have as such.
    pub(crate) fn strangers(&self) -> Vec<Stranger> {
        let mut strangers = Vec::new();
        for (index, contact) in self.contacts.iter().enumerate() {
            let is_listed_as_cache = self
                .config
                .nodes
                .get(index)
                .is_some_and(|node| node.region.is_some());
            if is_listed_as_cache {
                continue;
            }
            let Some(status) = contact.live_status() else {
                continue;
            };
            let (name, peer_address) = match &contact.identity {
                Some(identity) if !identity.is_cache => continue,
                Some(identity) => (identity.name.clone(), identity.peer_address),
                None => (
                    format!("the node at {}", contact.address.ip()),
                    contact.address,
                ),
            };
            strangers.push(Stranger {
                name,
                peer_address,
                file: status.file,
            });
        }
        strangers
    }

    /// The hosts whose nodes are silent where they were, and speak from another address. The address is
    /// one that the node has named itself, so a datagram that was replayed from elsewhere moves nobody.
    pub(crate) fn moved_hosts(&self) -> Vec<(String, IpAddr)> {
        let strangers = &self.contacts[self.config.nodes.len()..];
        let moved = |stranger: &Contact| {
            let node = self.node_of(stranger.tag)?;
            let is_silent =
                self.contact(node).health != Health::Up || self.contact(node).status.is_none();
            let is_there = stranger.health == Health::Up
                && stranger.address_digests.peer == Tag::of(&stranger.address.to_string());
            let host = self.config[node].host.clone()?;
            (is_silent && is_there).then_some((host, stranger.address.ip()))
        };
        strangers.iter().filter_map(moved).collect()
    }

    /// The tag of a node of the file, or of one of [`Self::strangers`].
    pub(crate) fn tag_at(&self, name: &str, peer_address: SocketAddr) -> Tag {
        let unnamed = self
            .contacts
            .iter()
            .find(|it| it.identity.is_none() && it.address == peer_address);
        unnamed.map_or_else(|| Tag::of(name), |contact| contact.tag)
    }
}
