//! The `Admin` service. In a cluster, work on a view is done by the nodes that hold it.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use xweir_core::{Caller, Interrupt, Mediator};
use xweir_proto::v1;
use xweir_proto::v1::admin_client::AdminClient;

use crate::call::{self, Guard};
use crate::cluster::Cluster;
use crate::{Server, gate};

pub struct Administration(pub Arc<Server>);

type Reply<T> = Result<Response<T>, Status>;

impl Administration {
    async fn run<A: Send + 'static, T: Send + 'static>(
        &self,
        call: Request<A>,
        work: impl FnOnce(&Mediator, A, &Interrupt) -> xweir_query::Result<T> + Send + 'static,
    ) -> Reply<T> {
        self.run_on_text(String::new(), call, work).await
    }

    /// `text` is what the place of an error refers to.
    async fn run_on_text<A: Send + 'static, T: Send + 'static>(
        &self,
        text: String,
        call: Request<A>,
        work: impl FnOnce(&Mediator, A, &Interrupt) -> xweir_query::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (mediator, asked) = (self.0.mediator.clone(), call.into_inner());
        call::unary(text, Guard::default(), move |interrupt| work(&mediator, asked, interrupt)).await
    }

    /// The caller, and the cluster if the call may go on to other nodes.
    fn reach<A>(&self, call: &Request<A>) -> Result<(Caller, Option<&Cluster>), Status> {
        gate::admitted(call).map(|it| (it.caller, self.0.cluster.as_deref().filter(|_| !it.is_from_node)))
    }
}

/// Takes what is stored from the node that has each view freshest, and adds up the use of all. `views` are in order.
async fn add_other_nodes(views: &mut [v1::ViewInfo], caller: &Caller, cluster: Option<&Cluster>) {
    let Some(cluster) = cluster else { return };
    let ask = |channel| async move {
        AdminClient::new(channel).list_views(cluster.request(v1::ListViewsRequest {}, caller, 0)).await
    };
    let lists = cluster.all_answers(cluster.others(), ask).await.into_iter().flatten();
    for theirs in lists.flat_map(|list| list.into_inner().views).filter(|view| !view.automatic) {
        let Ok(at) = views.binary_search_by(|view| view.name.cmp(&theirs.name)) else { continue };
        let ours = &mut views[at];
        let (hits, saved_bytes) = (ours.hits + theirs.hits, ours.saved_bytes + theirs.saved_bytes);
        let freshness = |view: &v1::ViewInfo| view.age.map(|age| (-age.seconds, -age.nanos));
        let error = [&ours.error, &theirs.error].into_iter().max_by_key(|error| error.len()).cloned();
        let fresher = if freshness(&theirs) > freshness(ours) { theirs } else { ours.clone() };
        *ours = v1::ViewInfo { hits, saved_bytes, error: error.unwrap_or_default(), ..fresher };
    }
}

/// Another node's reply, without the metadata of that connection.
fn passed_on<T>(reply: Response<T>) -> Response<T> {
    Response::new(reply.into_inner())
}

#[tonic::async_trait]
impl v1::admin_server::Admin for Administration {
    async fn status(&self, call: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        let ((caller, cluster), mediator) = (self.reach(&call)?, &self.0.mediator);
        let mut status = v1::StatusResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            process_id: std::process::id(),
            uptime_seconds: self.0.started.elapsed().as_secs(),
            sources: mediator.sources(&caller),
            views: mediator.views(&caller).len() as u32,
            hot_bytes: if caller.is_administrator() { mediator.hot_bytes() } else { 0 },
            user: caller.name().unwrap_or_default().into(),
            administrator: caller.is_administrator(),
            queries: caller.is_administrator().then(|| self.0.journal.counts()),
            ..Default::default()
        };
        if let Some(cluster) = cluster.filter(|_| caller.is_administrator()) {
            (status.nodes, status.placements) = (cluster.nodes().await, cluster.placements());
            status.etcd_error = cluster.etcd_error().unwrap_or_default();
        }
        Ok(Response::new(status))
    }

    async fn add_source(&self, call: Request<v1::AddSourceRequest>) -> Reply<v1::SourceInfo> {
        self.run(call, |mediator, asked, interrupt| mediator.add_source(&asked.name, &asked.url, false, interrupt))
            .await
    }

    async fn list_sources(&self, call: Request<v1::ListSourcesRequest>) -> Reply<v1::ListSourcesResponse> {
        Ok(Response::new(v1::ListSourcesResponse { sources: self.0.mediator.sources(&self.reach(&call)?.0) }))
    }

    /// It reads every file, so it is held to the limits of a query.
    async fn describe_source(&self, call: Request<v1::SourceName>) -> Reply<v1::SourceDescription> {
        let (mut begun, mediator) = (self.0.begin(&call, v1::Language::Xquery, "")?, self.0.mediator.clone());
        begun.ticket.leave_uncounted();
        let (request, caller) =
            (v1::DescribeRequest { scope: None, detail: v1::Detail::Paths.into() }, begun.admitted.caller.clone());
        call::unary(String::new(), begun.guard(), move |interrupt| {
            let _turn = mediator.turn(interrupt)?;
            mediator.describe_source(&call.get_ref().name, &request, &caller, interrupt)
        })
        .await
    }

    async fn remove_source(&self, call: Request<v1::SourceName>) -> Reply<v1::Removed> {
        self.run(call, |mediator, asked, _| mediator.remove_source(&asked.name).map(|()| v1::Removed {})).await
    }

    async fn create_view(&self, call: Request<v1::CreateViewRequest>) -> Reply<v1::ViewInfo> {
        if let (caller, Some(cluster)) = &self.reach(&call)? {
            // A fill is wasted if the definition cannot be stored.
            cluster.read_patiently().await.map_err(|error| call::status(&error, ""))?;
            let asked = call.get_ref();
            let ask = |channel| async move {
                AdminClient::new(channel).create_view(cluster.request(asked.clone(), caller, 0)).await
            };
            if let Some(reply) = cluster.first_answer(cluster.earlier_owners(&asked.name), ask).await {
                return reply.map(passed_on);
            }
        }
        let sql = self.0.sql.clone();
        self.run_on_text(call.get_ref().query.clone(), call, move |mediator, asked, interrupt| {
            if call::is_sql(asked.language) {
                sql.create_view(&asked.name, &asked.query, false, interrupt)?;
                return mediator.view(&asked.name, &Caller::default());
            }
            let mut query = call::query_of(asked.query, asked.language, asked.context)?;
            query.libraries = call::libraries_of(asked.modules);
            mediator.create_view(&asked.name, query, asked.r#virtual, interrupt)
        })
        .await
    }

    async fn list_views(&self, call: Request<v1::ListViewsRequest>) -> Reply<v1::ListViewsResponse> {
        let (caller, cluster) = self.reach(&call)?;
        let mut views = self.0.mediator.views(&caller);
        add_other_nodes(&mut views, &caller, cluster).await;
        Ok(Response::new(v1::ListViewsResponse { views }))
    }

    async fn show_view(&self, call: Request<v1::ViewName>) -> Reply<v1::ViewInfo> {
        let (caller, cluster) = self.reach(&call)?;
        let mut view = self.0.mediator.view(&call.get_ref().name, &caller).map_err(|error| call::status(&error, ""))?;
        add_other_nodes(std::slice::from_mut(&mut view), &caller, cluster).await;
        view.memory = self.0.mediator.memory_of_view(&view.name);
        Ok(Response::new(view))
    }

    async fn refresh_view(&self, call: Request<v1::ViewName>) -> Reply<v1::ViewInfo> {
        if let (caller, Some(cluster)) = &self.reach(&call)? {
            let asked = call.get_ref();
            let ask = |channel| async move {
                AdminClient::new(channel).refresh_view(cluster.request(asked.clone(), caller, 0)).await
            };
            let replies = cluster.all_answers(cluster.other_holders(&asked.name), ask).await;
            let theirs = replies.into_iter().collect::<Result<Vec<_>, _>>()?.pop();
            if let Some(reply) = theirs.filter(|_| !xweir_core::Cluster::owns(*cluster, &asked.name)) {
                return Ok(passed_on(reply));
            }
        }
        self.run(call, |mediator, asked, interrupt| mediator.refresh_view(&asked.name, interrupt)).await
    }

    async fn reload_modules(&self, call: Request<v1::ReloadModulesRequest>) -> Reply<v1::ViewInfo> {
        self.run(call, |mediator, asked, _| mediator.reload_modules(&asked.name, call::libraries_of(asked.modules)))
            .await
    }

    async fn show_progress(&self, call: Request<v1::ViewName>) -> Reply<v1::Progress> {
        let mut all = Vec::new();
        if let (caller, Some(cluster)) = &self.reach(&call)? {
            let asked = call.get_ref();
            let ask = |channel| async move {
                AdminClient::new(channel).show_progress(cluster.request(asked.clone(), caller, 0)).await
            };
            all.extend(
                cluster.all_answers(cluster.others(), ask).await.into_iter().flatten().map(Response::into_inner),
            );
        }
        let own = self.run(call, |mediator, asked, interrupt| Ok(mediator.progress(&asked.name, interrupt))).await?;
        Ok(Response::new(all.into_iter().fold(own.into_inner(), |a, b| std::cmp::max_by_key(a, b, |it| it.bytes))))
    }

    async fn drop_view(&self, call: Request<v1::ViewName>) -> Reply<v1::Removed> {
        self.run(call, |mediator, asked, _| mediator.drop_view(&asked.name).map(|()| v1::Removed {})).await
    }

    async fn create_index(&self, call: Request<v1::IndexName>) -> Reply<v1::IndexInfo> {
        if let (caller, Some(cluster)) = &self.reach(&call)? {
            let asked = call.get_ref();
            let ask = |channel| async move {
                AdminClient::new(channel).create_index(cluster.request(asked.clone(), caller, 0)).await
            };
            if let Some(reply) =
                cluster.first_answer(cluster.better_nodes(std::slice::from_ref(&asked.view)), ask).await
            {
                return reply.map(passed_on);
            }
        }
        self.run_on_text(call.get_ref().path.clone(), call, |mediator, asked, interrupt| {
            mediator.create_index(&asked.view, &asked.path, interrupt)
        })
        .await
    }

    async fn list_indexes(&self, call: Request<v1::ListIndexesRequest>) -> Reply<v1::ListIndexesResponse> {
        let (caller, cluster) = &self.reach(&call)?;
        let mut indexes = self.0.mediator.indexes(caller);
        if let Some(cluster) = cluster {
            let ask = |channel| async move {
                AdminClient::new(channel).list_indexes(cluster.request(v1::ListIndexesRequest {}, caller, 0)).await
            };
            let lists = cluster.all_answers(cluster.others(), ask).await.into_iter().flatten();
            for theirs in lists.flat_map(|list| list.into_inner().indexes) {
                if let Some(ours) = indexes.iter_mut().find(|index| index.name == theirs.name) {
                    (ours.entries, ours.bytes) = (ours.entries, ours.bytes).max((theirs.entries, theirs.bytes));
                    ours.hits += theirs.hits;
                }
            }
        }
        Ok(Response::new(v1::ListIndexesResponse { indexes }))
    }

    async fn drop_index(&self, call: Request<v1::IndexName>) -> Reply<v1::Removed> {
        self.run_on_text(call.get_ref().path.clone(), call, |mediator, asked, _| {
            mediator.drop_index(&asked.view, &asked.path).map(|()| v1::Removed {})
        })
        .await
    }

    async fn add_user(&self, call: Request<v1::UserInfo>) -> Reply<v1::Token> {
        self.run(call, |mediator, asked, _| mediator.add_user(&asked).map(|token| v1::Token { token })).await
    }

    async fn list_users(&self, _: Request<v1::ListUsersRequest>) -> Reply<v1::ListUsersResponse> {
        Ok(Response::new(v1::ListUsersResponse { users: self.0.mediator.users() }))
    }

    async fn change_grants(&self, call: Request<v1::ChangeGrantsRequest>) -> Reply<v1::UserInfo> {
        self.run(call, |mediator, asked, _| mediator.change_grants(&asked)).await
    }

    async fn renew_token(&self, call: Request<v1::UserName>) -> Reply<v1::Token> {
        self.run(call, |mediator, asked, _| mediator.renew_token(&asked.name).map(|token| v1::Token { token })).await
    }

    async fn remove_user(&self, call: Request<v1::UserName>) -> Reply<v1::Removed> {
        self.run(call, |mediator, asked, _| mediator.remove_user(&asked.name).map(|()| v1::Removed {})).await
    }

    async fn export_catalog(&self, call: Request<v1::ExportCatalogRequest>) -> Reply<v1::CatalogExport> {
        self.run(call, |mediator, _, _| mediator.export()).await
    }

    async fn import_catalog(&self, call: Request<v1::CatalogExport>) -> Reply<v1::Imported> {
        self.run(call, |mediator, asked, interrupt| {
            mediator.import(&asked.json, crate::sql::check_statement, interrupt)
        })
        .await
    }
}
