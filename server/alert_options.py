"""The `[alerts]` table of `lab.toml`. Addresses hold passwords, so they stand there and nowhere else."""

from typing import Annotated

from pydantic import Field, StringConstraints

from implantlab.settings import SettingError, Settings

AddressName = Annotated[str, StringConstraints(pattern=r"^[\w][\w .-]{0,47}$")]


class AlertOptions(Settings):
    urls: tuple[str, ...] = Field((), max_length=20)
    """Each gets every alert."""
    addresses: dict[AddressName, str] = Field(default_factory=dict, max_length=100)
    """By name, for members to choose among."""
    mail: str | None = None
    """The lab's mail server, to which a member's own address is added."""
    heartbeat_url: str | None = None
    heartbeat_s: float = Field(60, ge=1, le=86_400)
    loss_share: float = Field(0.05, gt=0, le=1)
    clipped_share: float = Field(0.05, gt=0, le=1)
    space_left_hours: float = Field(24, gt=0, le=8760)

    def check_urls(self) -> None:
        """Raises `SettingError`, which never repeats a URL."""
        if self.heartbeat_url is not None and not self.heartbeat_url.startswith(("http://", "https://")):
            raise SettingError("alerts.heartbeat_url must begin with http:// or https://.")
        if self.mail is not None and not self.mail.startswith(("mailto://", "mailtos://")):
            raise SettingError("alerts.mail must begin with mailto:// or mailtos://.")
        urls = {f"urls.{number}": url for number, url in enumerate(self.urls)}
        urls |= {f"addresses.{name}": url for name, url in self.addresses.items()}
        urls |= {"mail": self.mail_to("someone@example.org")} if self.mail else {}
        for field, url in urls.items():
            from apprise import Apprise

            if not Apprise().add(url):
                raise SettingError(
                    f"alerts.{field} is no URL that Apprise knows. Write it as Apprise's documentation "
                    "shows for that service, such as ntfys://ntfy.example.org/lab."
                )

    def mail_to(self, address: str) -> str:
        from urllib.parse import quote

        return f"{self.mail}{'&' if '?' in (self.mail or '') else '?'}to={quote(address, safe='@')}"
