"""What a browser does in a sign-in from outside, step by step."""

from urllib.parse import parse_qsl, urlsplit

import httpx

from tests.labs import PASSWORD, Person


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


class Browser(Person):
    def me(self):
        response = self.get("/me")
        return (response.json()["name"], response.json()["role"]) if response.is_success else None

    def with_password(self, name):
        self.ok("POST", "/auth/login", {"name": name, "password": PASSWORD})
        return self

    def visit_provider(self, outside, **person):
        """The URL that the provider sends the browser back to."""
        outside.person = person
        return outside.callback(query_of(self.get("/auth/oidc/login").headers["location"]))

    def sign_in(self, outside, **person):
        return self.get(self.visit_provider(outside, **person))

    def visit_platform(self, outside):
        """The form that the platform has the browser post."""
        begun = self.post("/auth/lti/login", data=outside.initiation(), headers={"Origin": outside.url})
        assert begun.headers["location"].startswith(f"{outside.url}/auth?")
        return outside.launch_form(query_of(begun.headers["location"]))

    def hand_over(self, outside, form):
        """It comes from another site, so it carries no cookie."""
        url, headers = f"{self.url}/api/v1/auth/lti/launch", {"Origin": outside.url}
        return self.send(httpx.Request("POST", url, data=form, headers=headers))

    def launch(self, outside, **answers):
        """The response of the step that refuses it, or else of the last."""
        form = self.visit_platform(outside)
        if (received := self.hand_over(outside, form)).status_code != 303:
            return received
        assert received.headers["location"] == f"/#/launch/{form['state']}"
        self.state = form["state"]
        return self.answer(**answers)

    def answer(self, **answers):
        return self.post("/auth/lti/finish", json={"state": self.state, **answers})


def refusal(response, status=400):
    assert (response.status_code, "set-cookie" in response.headers) == (status, False), response.text
    return response.json()["detail"]
