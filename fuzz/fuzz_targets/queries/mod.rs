//! What the targets for XQuery and XQL share.

use std::sync::{LazyLock, Mutex, mpsc};

use xweir_query::{Language, Query, STACK_BYTES};

type Worker = (mpsc::Sender<Query>, mpsc::Receiver<()>);

/// It has the stack that the server's threads have. One for each input would take most of the time.
static WORKER: LazyLock<Mutex<Worker>> = LazyLock::new(|| {
    let ((give, take), (done, wait)) = (mpsc::channel::<Query>(), mpsc::channel());
    let work = move || {
        for query in take {
            std::hint::black_box(match query.compile(None) {
                Ok(plan) => plan.to_string(),
                Err(error) => error.render(&query.text),
            });
            done.send(()).unwrap();
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work).unwrap();
    Mutex::new((give, wait))
});

/// Parses, normalizes and rewrites the query, and prints its plan or its error. Rewriting runs its constant parts.
pub fn compile(text: &str, language: Language) {
    let worker = WORKER.lock().unwrap();
    worker.0.send(Query { language, context: Some("shop".into()), ..Query::new(text) }).unwrap();
    worker.1.recv().unwrap();
}
