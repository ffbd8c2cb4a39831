//! The `Admin` service.

use std::sync::Arc;
use std::time::Instant;

use tonic::{Request, Response, Status};
use xweir_core::{Interrupt, Mediator};
use xweir_proto::v1;

use crate::{Sql, call};

pub struct Administration {
    pub mediator: Arc<Mediator>,
    pub sql: Sql,
    pub started: Instant,
}

type Reply<T> = Result<Response<T>, Status>;

impl Administration {
    async fn run<A: Send + 'static, T: Send + 'static>(
        &self,
        call: Request<A>,
        work: impl FnOnce(&Mediator, A, &Interrupt) -> xweir_query::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (mediator, asked) = (self.mediator.clone(), call.into_inner());
        call::unary(String::new(), move |interrupt| work(&mediator, asked, interrupt)).await
    }
}

#[tonic::async_trait]
impl v1::admin_server::Admin for Administration {
    async fn status(&self, _: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        Ok(Response::new(v1::StatusResponse {
            version: env!("CARGO_PKG_VERSION").into(),
            process_id: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            sources: self.mediator.sources(),
            views: self.mediator.view_count() as u32,
            hot_bytes: self.mediator.hot_bytes(),
        }))
    }

    async fn add_source(&self, call: Request<v1::AddSourceRequest>) -> Reply<v1::SourceInfo> {
        self.run(call, |mediator, asked, interrupt| mediator.add_source(&asked.name, &asked.url, false, interrupt))
            .await
    }

    async fn list_sources(&self, _: Request<v1::ListSourcesRequest>) -> Reply<v1::ListSourcesResponse> {
        Ok(Response::new(v1::ListSourcesResponse { sources: self.mediator.sources() }))
    }

    async fn describe_source(&self, call: Request<v1::SourceName>) -> Reply<v1::SourceDescription> {
        let request = v1::DescribeRequest { scope: None, detail: v1::Detail::Paths.into() };
        self.run(call, move |mediator, asked, interrupt| mediator.describe_source(&asked.name, &request, interrupt))
            .await
    }

    async fn remove_source(&self, call: Request<v1::SourceName>) -> Reply<v1::Removed> {
        self.run(call, |mediator, asked, _| mediator.remove_source(&asked.name).map(|()| v1::Removed {})).await
    }

    async fn create_view(&self, call: Request<v1::CreateViewRequest>) -> Reply<v1::ViewInfo> {
        let (mediator, sql, asked) = (self.mediator.clone(), self.sql.clone(), call.into_inner());
        call::unary(asked.query.clone(), move |interrupt| {
            if call::is_sql(asked.language) {
                return sql.create_view(&asked.name, &asked.query, interrupt).and_then(|()| mediator.view(&asked.name));
            }
            mediator.create_view(
                &asked.name,
                call::query_of(asked.query, asked.language, asked.context)?,
                asked.r#virtual,
                interrupt,
            )
        })
        .await
    }

    async fn list_views(&self, call: Request<v1::ListViewsRequest>) -> Reply<v1::ListViewsResponse> {
        self.run(call, |mediator, _, _| Ok(v1::ListViewsResponse { views: mediator.views() })).await
    }

    async fn show_view(&self, call: Request<v1::ViewName>) -> Reply<v1::ViewInfo> {
        self.run(call, |mediator, asked, _| mediator.view(&asked.name)).await
    }

    async fn refresh_view(&self, call: Request<v1::ViewName>) -> Reply<v1::ViewInfo> {
        self.run(call, |mediator, asked, interrupt| mediator.refresh_view(&asked.name, interrupt)).await
    }

    async fn drop_view(&self, call: Request<v1::ViewName>) -> Reply<v1::Removed> {
        self.run(call, |mediator, asked, _| mediator.drop_view(&asked.name).map(|()| v1::Removed {})).await
    }

    async fn create_index(&self, call: Request<v1::IndexName>) -> Reply<v1::IndexInfo> {
        let (mediator, asked) = (self.mediator.clone(), call.into_inner());
        call::unary(asked.path.clone(), move |interrupt| mediator.create_index(&asked.view, &asked.path, interrupt))
            .await
    }

    async fn list_indexes(&self, call: Request<v1::ListIndexesRequest>) -> Reply<v1::ListIndexesResponse> {
        self.run(call, |mediator, _, _| Ok(v1::ListIndexesResponse { indexes: mediator.indexes() })).await
    }

    async fn drop_index(&self, call: Request<v1::IndexName>) -> Reply<v1::Removed> {
        let (mediator, asked) = (self.mediator.clone(), call.into_inner());
        call::unary(asked.path.clone(), move |_| mediator.drop_index(&asked.view, &asked.path).map(|()| v1::Removed {}))
            .await
    }
}
