// The protocol in the editor, which this browser keeps for each account.
import { go } from "../../lib/router";
import { recall, remember } from "../../lib/store";
import { confirmThen } from "../../ui/dialog";

const FIRST = `name: My protocol
rig: multimodal
steps:
  - set: {chemistry: {kind: beaker}}
  - record:
      name: one bolus
      steps:
        - wait_s: 5
        - action: {name: add_bolus, concentration_um: 1}
        - measure:
            duration_s: 10
            values:
              current: {kind: mean, stream: chemical}
`;

/** `loaded` is the text before it was edited, so that unsaved work can be told from an example. */
export interface Draft {
  text: string;
  loaded: string;
  /** In place of the protocol's own. */
  rig?: string;
  /** The stored protocol that it came from. */
  stored?: { id: string; name: string; latest: number; mine: boolean };
}

export const draftOf = (owner: string): Draft => recall(`protocol/${owner}`, { text: FIRST, loaded: FIRST });
export const keepDraft = (owner: string, draft: Draft): void => remember(`protocol/${owner}`, draft);

/** Asks first if that would lose changes. */
export function replaceDraft(draft: Draft, text: string, replace: () => void): void {
  if (draft.text === draft.loaded || draft.text === text) replace();
  else
    confirmThen(
      "Replace what is in the editor?",
      "Your changes there will be lost, unless you stored them or saved them as a file.",
      "Replace",
      replace,
    );
}

export function openInEditor(owner: string, text: string, more: Partial<Draft>): void {
  replaceDraft(draftOf(owner), text, () => {
    keepDraft(owner, { text, loaded: text, ...more });
    go(["protocols"]);
  });
}
