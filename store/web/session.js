import { call, session } from "./api.js";
import { button, dialog, el, form, go, input, submit, text } from "./dom.js";

/** @returns {HTMLElement} */
export function signIn() {
  const enter = async (/** @type {Record<string, string>} */ values) => {
    session.user = (await (await call("POST", "api/session", values)).json()).user;
    go();
  };
  const fields = [
    input("Name", "name", "", { required: "", autofocus: "", autocomplete: "username" }),
    input("Password", "password", "", { required: "", type: "password", autocomplete: "current-password" }),
  ];
  const notice = el("p", { class: "soft" }, "Everything that you read here is recorded.");
  return el(
    "section",
    { class: "card narrow" },
    form(enter, el("h1", {}, "Sign in"), ...fields, submit("Sign in"), notice),
  );
}

/** @returns {HTMLElement[]} */
export function account() {
  if (!session.user) return [];
  const signOut = async () => {
    await call("DELETE", "api/session");
    // Load the page again, so that no search term stays in memory.
    location.replace(location.pathname);
  };
  const who = el("span", { class: "soft" }, `${text(session.user.name)}, ${session.user.role}`);
  return [who, button("Password", changePassword), button("Sign out", signOut)];
}

function changePassword() {
  const change = async (/** @type {Record<string, string>} */ { current, password, again }) => {
    if (password !== again) throw new Error("The two new passwords differ.");
    await call("POST", "api/session/password", { current, password });
    open.close();
  };
  const fresh = { required: "", type: "password", minlength: "12", autocomplete: "new-password" };
  const fields = [
    input("Current password", "current", "", { required: "", type: "password", autocomplete: "current-password" }),
    input("New password (at least 12 characters)", "password", "", fresh),
    input("Repeat the new password", "again", "", fresh),
  ];
  const open = dialog("Change your password", "small", form(change, ...fields, submit("Change")));
}
