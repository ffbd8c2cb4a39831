//! Asks a sample of the cases through gRPC, from a file source and from views, and compares with the engine alone.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use xweir_client::{Client, Query, v1};
use xweir_query::plan::Op;
use xweir_query::string_literal;

use crate::catalog::Case;
use crate::environment::Environment;

/// Of the cases with no context document, every so many is taken.
const STRIDE: usize = 10;
/// Of so many cases with a document, some must be answered by its view. A few, chosen with `--only`, need not.
const MANY_CASES: usize = 200;

/// The items, or the code of the error.
type Answer = Result<Vec<String>, String>;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

struct Sampled<'a> {
    name: &'a str,
    text: String,
    document: Option<(String, PathBuf)>,
}

/// `None` if the case needs more than a context document, or its answer differs from run to run.
fn sampled<'a>(suite: &Path, number: usize, case: &'a Case) -> Option<Sampled<'a>> {
    let document = match &Vec::from_iter(case.environment.iter().flat_map(|it| it.children()))[..] {
        [] if number.is_multiple_of(STRIDE) => None,
        [source] if source.get("role")? == "." => source.linked(),
        _ => return None,
    };
    let named = |file: PathBuf| Some((format!("suite/{}", file.strip_prefix(suite).ok()?.to_str()?), file));
    let (text, document) = (case.test.text().ok()?, document.map_or(Some(None), |it| named(it).map(Some))?);
    let plan = Environment::bare(&text, document.clone()).query.plain_plan();
    let varies = |op: &Op| matches!(op, Op::Call(it) if it.volatile && it.name != "fn:error");
    let is_steady = plan.map_or(true, |plan| !plan.roots().any(|root| root.contains(&|expr| varies(&expr.op))));
    (is_steady && case.modules.is_empty()).then_some(Sampled { name: &case.name, text, document })
}

fn alone(environment: &Environment) -> Answer {
    let mut items = Vec::new();
    let outcome = environment.query.compile(None).and_then(|plan| {
        xweir_query::execute(&plan, environment, None, &mut |item| {
            item.write(items.push_mut(String::new()));
            Ok(())
        })
    });
    outcome.map(|()| items).map_err(|error| error.code().into())
}

/// Also says whether a view alone gave the answer.
async fn served(client: &Client, query: &Query) -> xweir_client::Result<(Vec<String>, bool)> {
    let mut answer = client.query(query).await?;
    Ok((answer.items().await?, answer.summary.mode() == v1::Mode::ViewOnly && !answer.summary.views.is_empty()))
}

fn start(program: &Path, suite: &Path, home: &Path) -> Result<(Server, String)> {
    let mut command = Command::new(program);
    command.args(["serve", "--listen", "127.0.0.1:0", "--auto-views", "off", "--source"]);
    command.arg(format!("suite={}", suite.display())).current_dir(home).env("TMPDIR", home).env_remove("XWEIR_LOG");
    let mut server = Server(command.stderr(Stdio::piped()).spawn().context("cannot start the server")?);
    let mut log = BufReader::new(server.0.stderr.take().context("it has no log")?).lines().map_while(Result::ok);
    let address = log.find_map(|line| Some(line.split_once("listens on ")?.1.to_string()));
    std::thread::spawn(move || log.filter(|line| line.contains("panicked")).for_each(|line| eprintln!("{line}")));
    Ok((server, address.context("the server stopped as it started")?))
}

pub fn compare(program: &Path, suite: &Path, cases: &[Case]) -> Result<()> {
    let (home, runtime) = (tempfile::tempdir()?, tokio::runtime::Runtime::new()?);
    let (_server, address) = start(&program.canonicalize()?, suite, home.path())?;
    let client = runtime.block_on(Client::connect(&address))?;
    let sample = Vec::from_iter(cases.iter().enumerate().filter_map(|(number, case)| sampled(suite, number, case)));
    let documents = BTreeSet::from_iter(sample.iter().filter_map(|it| Some(&it.document.as_ref()?.0)));
    for (number, uri) in documents.iter().enumerate() {
        let (name, query) = (format!("v{number}"), format!("doc({})", string_literal(uri)));
        let request = v1::CreateViewRequest { name, query, ..Default::default() };
        runtime.block_on(client.admin().create_view(request))?;
    }
    let verdicts = crate::on_all_cores(&sample, &|case| {
        let environment = Environment::bare(&case.text, case.document.clone());
        let (expected, mut is_from_view) = (alone(&environment), false);
        for cache in [v1::Cache::Off, v1::Cache::Prefer] {
            let query = Query::xquery(&case.text).context(environment.query.context.clone().unwrap_or_default());
            let outcome = runtime.block_on(served(&client, &query.cache(cache)));
            is_from_view = outcome.as_ref().is_ok_and(|it| it.1);
            let agrees = match (&outcome, &expected) {
                (Ok((items, _)), Ok(expected)) => items == expected,
                (Err(error), Err(code)) => error.code().is_some() && error.to_string().starts_with(code),
                _ => false,
            };
            ensure!(
                agrees,
                "with {cache:?}: {:.300}\n    alone: {:.300}",
                format!("{outcome:?}"),
                format!("{expected:?}")
            );
        }
        Ok(is_from_view)
    })?;
    let failures =
        sample.iter().zip(&verdicts).filter_map(|(case, verdict)| Some((case.name, verdict.as_ref().err()?)));
    let differ = failures.inspect(|(name, why)| println!("{name} differs {why}")).count();
    let with_document = sample.iter().filter(|case| case.document.is_some()).count();
    let from_views = verdicts.iter().filter(|verdict| matches!(verdict, Ok(true))).count();
    println!(
        "{} cases through gRPC, {with_document} with a document, {from_views} also from a view alone",
        sample.len()
    );
    ensure!(differ == 0, "{differ} cases differ");
    ensure!(!sample.is_empty(), "none of the cases is in the sample");
    ensure!(from_views > 0 || with_document < MANY_CASES, "no view gave an answer, so none was tested");
    Ok(())
}
