import { signIn } from "./api.js";
import { field, fill, h } from "./dom.js";
import { form } from "./form.js";

export function signInPage(main, done) {
  // It has no name, so that no browser could put it in a URL.
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const hint = [
    ["It is the value of ", h("code", {}, "STEINRAY_TOKEN"), ", or else it is in the file "],
    [h("code", {}, "~/.steinray/token"), " on the service’s machine."],
  ];
  const enter = () => signIn(token.value.trim()).then(() => void done());
  fill(main, h("div.sign-in", {}, form("Sign in", enter, h("h1", {}, "Sign in"), field("Token", token, hint))));
  token.focus();
}
