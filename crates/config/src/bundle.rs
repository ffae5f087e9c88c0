//! A topology file together with all that it refers to, as `ringcdn apply` sends it.
//!
//! Nothing here is a stable interface.

use std::path::{Path, PathBuf};

pub use crate::manifest::{Bundle, Content, Manifest};
pub use crate::outline::{changes, without_secrets};
use crate::surroundings::{Sent, Surroundings};
use crate::{Config, ConfigErrors, Loaded, Takeover, parse, read_topology};

/// Like [`crate::load`], and it also tells what was read.
pub fn load(path: &Path) -> Result<(Loaded, Manifest), ConfigErrors> {
    parse::file(&read_topology(path)?, path, Surroundings::of_host())
}

impl Bundle {
    /// Validates it as if it were the file at `path`, without reading a file or a variable of this
    /// host. The caller has to write the manifest's `pem_files`, which are all below `pem_folder`.
    pub fn parse(
        &self,
        path: &Path,
        pem_folder: &Path,
    ) -> Result<(Loaded, Manifest), ConfigErrors> {
        let sent = Sent {
            bundle: self.clone(),
            pem_folder: pem_folder.to_owned(),
        };
        parse::file(&self.text, path, Surroundings::of_bundle(sent))
    }
}

/// The settings by which a file reaches into its host. Only a node's own file can make them.
#[derive(Clone, Debug)]
pub struct HostSettings {
    data_dir: PathBuf,
    access_log: Option<PathBuf>,
    geoip: Option<PathBuf>,
    takeover_commands: Vec<Vec<String>>,
}

impl HostSettings {
    /// Those that `config` has.
    pub fn of(config: &Config) -> Self {
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.into());
        let log_file = config.log.access.as_deref().filter(|place| *place != "-");
        let mut takeover_commands = Vec::new();
        for region in &config.regions {
            if let Takeover::Command(words) = &region.takeover {
                takeover_commands.push(words.clone());
            }
        }
        Self {
            data_dir: absolute(&config.cluster.data_dir),
            access_log: log_file.map(|file| absolute(Path::new(file))),
            geoip: config.dns.geoip.as_deref().map(absolute),
            takeover_commands,
        }
    }

    /// The keys of those that are on, and that a file can turn off.
    pub fn keys_in_use(&self) -> Vec<String> {
        let keys = [
            ("[log] access", self.access_log.is_some()),
            ("geoip", self.geoip.is_some()),
            ("takeover_command", !self.takeover_commands.is_empty()),
        ];
        let in_use = keys.into_iter().filter(|(_, is_on)| *is_on);
        in_use.map(|(key, _)| key.to_owned()).collect()
    }

    /// The keys by which `config` would reach further. It may turn a setting off.
    pub fn exceeded_by(&self, config: &Config) -> Vec<&'static str> {
        let new = Self::of(config);
        let mut commands = new.takeover_commands.iter();
        let keys = [
            ("data_dir", new.data_dir != self.data_dir),
            (
                "[log] access",
                new.access_log.is_some() && new.access_log != self.access_log,
            ),
            ("geoip", new.geoip.is_some() && new.geoip != self.geoip),
            (
                "takeover_command",
                commands.any(|words| !self.takeover_commands.contains(words)),
            ),
        ];
        let exceeded = keys.into_iter().filter(|(_, is_exceeded)| *is_exceeded);
        exceeded.map(|(key, _)| key).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::TlsSource;

    const BASE: &str = "[cluster]\nsecret = \"sixteen-characters\"\n[[region]]\nname = \"eu\"\n\
        [[node]]\nname = \"a\"\nip = \"127.0.0.1\"\nregion = \"eu\"\n\
        [[site]]\nname = \"www\"\nhosts = \"www.test\"\norigin = \"http://127.0.0.1:1\"\n";

    fn bundle(text: String) -> Bundle {
        Bundle {
            text,
            ..Bundle::default()
        }
    }

    #[test]
    fn a_bundle_reads_the_same_anywhere() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("cdn.toml");
        let site = "error_pages = { 404 = \"gone.txt\" }\nsigning_key_file = \"key\"\ntls = { cert = \"../a/b.pem\" }";
        fs::write(&file, format!("{BASE}{site}")).unwrap();
        fs::write(folder.path().join("gone.txt"), "Gone.").unwrap();
        fs::write(folder.path().join("key"), "a-key-of-sixteen-characters\n").unwrap();
        let (here, manifest) = load(&file).unwrap();
        let (mut packed, unreadable) = manifest.pack();
        assert_eq!(unreadable.len(), 1);
        packed.files.insert("../a/b.pem".into(), Content(vec![1]));

        let (there, _) = packed
            .parse("/no/cdn.toml".as_ref(), "/pem".as_ref())
            .unwrap();
        assert_eq!(there.config.digest, here.config.digest);
        let TlsSource::Files { cert, .. } = &there.config.sites[0].tls.as_ref().unwrap().source
        else {
            panic!("the site has no files");
        };
        assert!(cert.starts_with("/pem") && cert.ends_with("b.pem"));
        assert_eq!(cert.components().count(), 4);
    }

    #[test]
    fn a_bundle_cannot_name_a_file_or_a_variable_of_the_host() {
        for line in [
            "error_pages = { 404 = \"/etc/passwd\" }",
            "signing_key_file = \"/etc/passwd\"",
            "signing_key_env = \"PATH\"",
            "tls = { cert = \"/etc/passwd\" }",
            "origin_ca = \"/etc/passwd\"",
            "[acme]\ndirectory_ca = \"/etc/passwd\"",
        ] {
            let outcome =
                bundle(format!("{BASE}{line}")).parse("cdn.toml".as_ref(), "pem".as_ref());
            let mistakes = outcome.err().expect(line).to_string();
            assert!(
                mistakes.contains("not sent") || mistakes.contains("no variable"),
                "{mistakes}"
            );
        }
    }

    #[test]
    fn host_settings_can_be_kept_or_turned_off_and_not_changed() {
        let config = |text: String| crate::parse(&text, "cdn.toml".as_ref()).unwrap().config;
        let own = HostSettings::of(&config(format!("{BASE}[log]\naccess = \"a.log\"")));
        let exceeded = |text| own.exceeded_by(&config(text));
        assert!(exceeded(BASE.into()).is_empty());
        assert!(exceeded(format!("{BASE}[log]\naccess = \"./a.log\"")).is_empty());
        assert_eq!(
            exceeded(format!("{BASE}[log]\naccess = \"b.log\"")),
            ["[log] access"]
        );
        assert_eq!(
            exceeded(format!("{BASE}[dns]\ngeoip = \"/etc/x\"")),
            ["geoip"]
        );
        assert_eq!(
            exceeded(BASE.replacen('\n', "\ndata_dir = \"/\"\n", 1)),
            ["data_dir"]
        );
        let region = "[[region]]\nname = \"us\"\ntakeover_command = [\"true\"]";
        assert_eq!(exceeded(format!("{BASE}{region}")), ["takeover_command"]);
    }
}
