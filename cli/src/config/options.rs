//! What the options of `xweir serve` mean for the mediator, the cluster and the listeners.

use std::net::SocketAddr;
use std::sync::Arc;

use xweir_core::{Config, Launcher, Limits};
use xweir_net::token;
use xweir_net::transport::ClientTls;
use xweir_server::Journal;
use xweir_server::cluster::{self, EtcdOptions};

use crate::args::{ClusterOptions, LogFormat, ServeOptions, Switch};
use crate::listen::identity;
use crate::startup::QUERY_BYTES;
use crate::{Failure, Outcome};

impl ServeOptions {
    pub fn check_listener(&self, address: SocketAddr, has_users: bool) -> Outcome {
        let is_open = !has_users && !self.declared.has_users();
        self.security.check(address, is_open.then_some("--admin-token-file, or a user"))
    }

    pub fn mediator_config(&self, journal: Arc<Journal>) -> Outcome<Config> {
        let (limits, is_json) = (&self.limits, self.log_format == LogFormat::Json);
        Ok(Config {
            data: self.data.clone(),
            module_path: self.module_path.clone(),
            launcher: Launcher {
                program: std::env::current_exe()?,
                more_arguments: is_json.then(|| "--log-format=json".into()).into_iter().collect(),
                tls: ClientTls::load(self.tls_ca.as_deref(), self.security.identity().as_ref())?,
            },
            hot_bytes: self.memory,
            give_back_memory: crate::allocator::give_back,
            disk_bytes: self.disk.unwrap_or(u64::MAX),
            automatic_bytes: if self.auto_views == Switch::On { self.auto_views_budget } else { 0 },
            adds_indexes: self.auto_indexes == Switch::On,
            upkeep_share: f64::from(self.upkeep_share) / 100.0,
            limits: Limits {
                running: limits.max_queries,
                waiting: limits.max_queue,
                request_bytes: limits.max_query_size as usize,
                time: limits.max_query_time,
                stall: limits.max_stall,
                query_bytes: limits.query_memory.unwrap_or(QUERY_BYTES),
            },
            observer: Arc::new(move |ended| journal.record(ended)),
            administrator_token: self.admin_token_file.as_deref().map(token::read).transpose()?,
            trusts_everyone: self.security.insecure,
        })
    }

    /// `None` for a node on its own. `address` is where it takes gRPC calls.
    pub fn cluster_options(&self, address: SocketAddr, tls: &ClientTls) -> Outcome<Option<cluster::Options>> {
        let ClusterOptions { etcd, advertise, replicas, lease, etcd_prefix, etcd_ca, etcd_cert, etcd_key, .. } =
            &self.cluster;
        let Some(endpoints) = etcd.clone() else { return Ok(None) };
        let name = advertise.clone().or_else(|| (!address.ip().is_unspecified()).then(|| address.to_string()));
        let name = name.unwrap_or_default();
        let parts = name.rsplit_once(':').filter(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok());
        let unnamed =
            || Failure::WrongCall("the other nodes need this one's address; write --advertise HOST:PORT".into());
        let (host, own) = (parts.ok_or_else(unnamed)?.0.trim_matches(['[', ']']), self.security.identity());
        if let Some(own) = &own {
            own.check_for(host, self.tls_ca.as_deref())?;
        }
        let password = self.cluster.etcd_password_file.as_ref().map(|path| {
            let unreadable = |error| Failure::Request(format!("cannot read {}: {error}", path.display()));
            std::fs::read_to_string(path).map(|text| text.trim_end_matches(['\r', '\n']).into()).map_err(unreadable)
        });
        Ok(Some(cluster::Options {
            etcd: EtcdOptions {
                endpoints,
                tls: ClientTls::load(etcd_ca.as_deref(), identity(etcd_cert, etcd_key).as_ref())?,
                login: self.cluster.etcd_user.clone().zip(password.transpose()?),
            },
            prefix: etcd_prefix.clone(),
            name,
            tls: own.map(|_| tls.clone()),
            replicas: *replicas,
            lease: *lease,
        }))
    }
}
