//! `rightlink completions`: a script that teaches a shell the commands and flags.

use clap_complete::Shell;

use crate::output::Output;
use crate::{Outcome, Result};

/// The arguments of `rightlink completions`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  rightlink completions bash > ~/.local/share/bash-completion/completions/rightlink
  rightlink completions zsh > ~/.zfunc/_rightlink
  rightlink completions fish > ~/.config/fish/completions/rightlink.fish")]
pub(crate) struct Args {
    /// The shell
    shell: Shell,
}

/// Prints the script for `program`.
pub(crate) fn run(args: &Args, program: clap::Command) -> Result<Outcome> {
    // The generator offers hidden flags too.
    let mut program = program.mut_subcommand("torture", |torture| {
        let offered = torture.get_arguments().filter(|flag| !flag.is_hide_set());
        let about = torture.get_about().cloned().unwrap_or_default();
        clap::Command::new("torture").about(about).args(offered)
    });
    // The generator panics if it cannot write.
    let (mut script, mut out) = (Vec::new(), Output::new());
    clap_complete::generate(args.shell, &mut program, "rightlink", &mut script);
    out.bytes(&script)?;
    out.finish().map(|()| Outcome::Success)
}
