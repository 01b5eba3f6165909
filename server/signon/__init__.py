"""Signing in from outside: OpenID Connect, and LTI 1.3 with marks sent back. Both need the extra `sso`."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING

from server.accounts.tokens import Tokens
from server.accounts.users import Accounts
from server.alerts.alerts import Alerts
from server.context import Context
from server.courses.catalogue import Courses
from server.courses.work import Work
from server.drivers import LabFile
from server.errors import Conflict, Invalid
from server.scheduling.leases import Leases
from server.signon.activities import Activities
from server.signon.attempts import Attempts
from server.signon.identities import Identities

if TYPE_CHECKING:
    from server.signon.launches import Launches
    from server.signon.marks import Marks
    from server.signon.oidc import OpenIdConnect


class SignOn:
    """Nothing here asks a provider anything until someone signs in, so the lab starts while one is down."""

    provider: "OpenIdConnect | None" = None
    platforms: "Launches | None" = None
    marks: "Marks | None" = None

    def __init__(
        self,
        context: Context,
        lab_file: LabFile,
        *,
        accounts: Accounts,
        tokens: Tokens,
        alerts: Alerts,
        courses: Courses,
        work: Work,
        leases: Leases,
    ) -> None:
        oidc, lti = lab_file.oidc, lab_file.lti
        if (oidc or lti) and not (find_spec("authlib") and find_spec("joserfc")):
            raise Invalid(
                "[oidc] and [[lti]] in lab.toml need Authlib. In the checkout, run: pip install '.[sso]'"
            )
        self.names = {each.issuer: each.name for each in lti} | ({oidc.issuer: oidc.name} if oidc else {})
        self.identities = identities = Identities(context, accounts, tokens)
        self.activities = Activities(context)
        self.checks: list[Callable[[], None]] = []
        """For the leading server to call every second or so."""
        attempts = Attempts(context)
        if oidc:
            from server.signon.oidc import OpenIdConnect

            self.provider = OpenIdConnect(context, oidc, attempts, identities)
            self.checks.append(
                lambda: identities.dismiss_demoted(lambda user: leases.dismiss(user, by=oidc.name))
            )
        if lti:
            from server.signon.launches import Launches
            from server.signon.marks import Marks
            from server.signon.platforms import Platforms

            platforms = Platforms(context, lti)
            self.platforms = Launches(context, platforms, attempts, identities, courses)
            self.marks = Marks(context, platforms, alerts)
            self.checks.append(self.marks.check)
            work.subscribe(lambda mark: self.look_at(mark.course_id))

    def look_at(self, course_id: str) -> None:
        """Have the course's marks compared soon with what its platforms have been sent."""
        if self.marks is not None:
            self.marks.look_at(course_id)

    @property
    def oidc(self) -> "OpenIdConnect":
        if self.provider is None:
            raise Conflict("This lab has no [oidc] table in its lab.toml. Sign in with your password.")
        return self.provider

    @property
    def lti(self) -> "Launches":
        if self.platforms is None:
            raise Conflict(
                "This lab has no [[lti]] table in its lab.toml. Ask an admin to add your platform."
            )
        return self.platforms
