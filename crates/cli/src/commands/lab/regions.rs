//! The user's own regions, and a planned change to them.

use ringcdn_config::{Config, PlacementScheme, RegionId};
use ringcdn_lab::placement::{Member, Region, Scheme};

use crate::{Usage, topology};

#[derive(clap::Args)]
pub(super) struct Change {
    /// Plan a new node, or another weight for one. A region's name stands for one more node in it
    #[arg(long, value_name = "NAME[=WEIGHT]", value_delimiter = ',', value_parser = newcomer)]
    add: Vec<Member>,
    /// Plan to take this node away
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    remove: Vec<String>,
    /// Report on this region alone, and add to it [default: the one that a new node's name begins
    /// with]
    #[arg(long, value_name = "NAME")]
    region: Option<String>,
}

fn newcomer(text: &str) -> Result<Member, String> {
    let (name, weight) = text.split_once('=').unwrap_or((text, "1"));
    if name.trim().is_empty() {
        return Err("a node needs a name".into());
    }
    let weight =
        super::weight(weight).map_err(|problem| format!("that is no weight: {problem}"))?;
    Ok(Member {
        name: name.trim().into(),
        weight,
    })
}

fn region_names(config: &Config) -> String {
    config
        .regions
        .iter()
        .map(|region| region.name.as_str())
        .collect::<Vec<_>>()
        .join(", ")
}

fn region_for(config: &Config, node: &str) -> Result<RegionId, Usage> {
    let fits = |region: &&ringcdn_config::Region| {
        config.regions.len() == 1
            || node
                .to_ascii_lowercase()
                .starts_with(&region.name.to_ascii_lowercase())
    };
    let region = config
        .regions
        .iter()
        .filter(fits)
        .max_by_key(|region| region.name.len());
    region.map(|region| region.id).ok_or_else(|| {
        Usage(format!(
            "say with --region where {node:?} goes. The regions are {}.",
            region_names(config)
        ))
    })
}

fn as_it_is(config: &Config, region: &ringcdn_config::Region) -> Region {
    let member = |node: &ringcdn_config::NodeId| Member {
        name: config[*node].name.clone(),
        weight: config[*node].weight,
    };
    Region {
        name: region.name.clone(),
        scheme: match region.placement {
            PlacementScheme::Ring => Scheme::Ring,
            PlacementScheme::Rendezvous => Scheme::Rendezvous,
        },
        replicas: region.replicas,
        members: region.nodes.iter().map(member).collect(),
        planned: None,
    }
}

fn plan(region: &mut Region) -> &mut Vec<Member> {
    region.planned.get_or_insert_with(|| region.members.clone())
}

impl Change {
    pub(super) fn is_given(&self) -> bool {
        !self.add.is_empty() || !self.remove.is_empty() || self.region.is_some()
    }

    /// The regions that are named or changed, or else all.
    pub(super) fn regions(&self, config: &Config) -> Result<Vec<Region>, Usage> {
        let named = |name: &String| {
            let missing = || {
                Usage(format!(
                    "the file has no region {name:?}. Its regions are {}.",
                    region_names(config)
                ))
            };
            config
                .region_named(name)
                .map(|region| region.id)
                .ok_or_else(missing)
        };
        let chosen = self.region.as_ref().map(named).transpose()?;
        let mut regions: Vec<Region> = config
            .regions
            .iter()
            .map(|region| as_it_is(config, region))
            .collect();
        for name in &self.remove {
            let node = topology::node(config, name)?;
            let region = node
                .region
                .ok_or_else(|| Usage(format!("{name} is only a mapper, and owns no keys")))?;
            plan(&mut regions[region.index()]).retain(|member| member.name != node.name);
        }
        let mut taken: Vec<String> = config
            .nodes
            .iter()
            .map(|node| node.name.to_ascii_lowercase())
            .collect();
        for Member { name, weight } in &self.add {
            if let Some((node, region)) = config
                .node_named(name)
                .and_then(|node| Some((node, node.region?)))
                && node.weight != *weight
            {
                let members = plan(&mut regions[region.index()]);
                members.retain(|member| member.name != node.name);
                members.push(Member {
                    name: node.name.clone(),
                    weight: *weight,
                });
                continue;
            }
            let region = config.region_named(name).map(|region| region.id).or(chosen);
            let region = region.map_or_else(|| region_for(config, name), Ok)?;
            let is_free = |name: &String| !taken.contains(&name.to_ascii_lowercase());
            let name = match config.region_named(name) {
                Some(region) => (1..).map(|n| format!("{}-{n}", region.name)).find(is_free),
                None => Some(name.clone()).filter(is_free),
            }
            .ok_or_else(|| {
                Usage(format!(
                    "there is a node {name:?} already, with that weight"
                ))
            })?;
            taken.push(name.to_ascii_lowercase());
            plan(&mut regions[region.index()]).push(Member {
                name,
                weight: *weight,
            });
        }
        if let Some(emptied) = regions
            .iter()
            .find(|region| region.planned.as_ref().is_some_and(Vec::is_empty))
        {
            return Err(Usage(format!(
                "that would leave {} with no node",
                emptied.name
            )));
        }
        let is_shown = |at: usize, region: &Region| {
            !self.is_given()
                || region.planned.is_some()
                || chosen.is_some_and(|chosen| chosen.index() == at)
        };
        Ok((0..)
            .zip(regions)
            .filter(|(at, region)| is_shown(*at, region))
            .map(|(_, region)| region)
            .collect())
    }
}
