//! Everything that the requests of one node share.

use std::sync::Arc;

use ringcdn_cluster::View;
use ringcdn_config::{Config, NodeId, RegionId};
use ringcdn_store::{Capacity, Popularity, Store};

use crate::content::Transfers;
use crate::fill::{Fills, Hints};
use crate::forwarding::Identity;
use crate::stats::Counters;
use crate::upstream::Upstreams;
use crate::{Options, StartError};

pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) region: RegionId,
    pub(crate) view: Arc<View>,
    pub(crate) identity: Identity,
    pub(crate) store: Store,
    pub(crate) popularity: Popularity,
    pub(crate) fills: Fills,
    pub(crate) hints: Hints,
    pub(crate) transfers: Transfers,
    pub(crate) upstreams: Upstreams,
    pub(crate) counters: Counters,
}

impl Node {
    pub(crate) fn new(view: Arc<View>, id: NodeId, options: Options) -> Result<Self, StartError> {
        let config = view.config();
        let own = &config[id];
        let region = own.region.ok_or_else(|| StartError::NoRegion(own.name.clone()))?;
        let capacity = Capacity {
            memory: own.memory,
            disk: own.disk,
            folder: config.cluster.data_dir.join(&own.name),
            variants: config.limits.variants,
            open_files: options.open_files,
        };
        Ok(Self {
            id,
            region,
            identity: Identity::new(config, &own.name),
            store: Store::open(&capacity)?,
            popularity: Popularity::default(),
            fills: Fills::default(),
            hints: Hints::default(),
            transfers: Transfers::default(),
            upstreams: Upstreams::new(config, region, options)?,
            counters: Counters::new(options.workers),
            view,
        })
    }

    pub(crate) fn config(&self) -> &Config {
        self.view.config()
    }
}
