//! A progress bar on standard error, while a view is filled.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use xweir_client::{Client, v1};

use super::listing::counted;

const BETWEEN_POLLS: Duration = Duration::from_millis(150);

fn show(bar: &ProgressBar, v1::Progress { documents, total_documents, items, bytes }: v1::Progress) {
    let template = match total_documents {
        0 | 1 => "{spinner} {prefix}: {msg}, {elapsed}",
        _ => "{prefix} [{bar:24}] {pos}/{len} files, {msg}, {elapsed}",
    };
    bar.set_style(
        ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_spinner()).progress_chars("=> "),
    );
    bar.set_message(format!("{} ({})", counted(items, "item"), ByteSize(bytes)));
    bar.update(|state| {
        state.set_len(total_documents);
        state.set_pos(documents.min(total_documents));
    });
    bar.tick();
}

/// Gives what `fill` does. Nothing shows if it ends at once, or off a terminal.
pub async fn during<T>(client: &Client, view: &str, fill: impl Future<Output = T>) -> T {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear).with_prefix(super::harmless(view));
    let poll = async {
        loop {
            tokio::time::sleep(BETWEEN_POLLS).await;
            if let Ok(progress) = client.admin().show_progress(v1::ViewName { name: view.into() }).await {
                show(&bar, progress.into_inner());
            }
        }
    };
    tokio::select! { done = fill => done, never = poll, if !bar.is_hidden() => never }
}
