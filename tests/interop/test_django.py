"""An application that nobody here wrote, Django's admin, through the demo in Chromium."""

import os
import sys

from playwright.sync_api import expect

from bench.rig import output

MODELS = """
from django.contrib import admin
from django.db import models

class Document(models.Model):
    file = models.FileField()

admin.site.register(Document)
"""
SETTINGS = """
INSTALLED_APPS += ["files"]
ALLOWED_HOSTS = ["www.cdn.test"]
MEDIA_ROOT, MEDIA_URL = BASE_DIR / "media", "/media/"
"""
URLS = """
from django.conf import settings
from django.conf.urls.static import static
urlpatterns += static(settings.MEDIA_URL, document_root=settings.MEDIA_ROOT)
"""


def start_django(rig):
    def manage(*args):
        output(sys.executable, "manage.py", *args, cwd=rig.folder, env={"DJANGO_SUPERUSER_PASSWORD": "password"})

    output(sys.executable, "-m", "django", "startproject", "shop", ".", cwd=rig.folder)
    manage("startapp", "files")
    for name, text in [("files/models.py", MODELS), ("shop/settings.py", SETTINGS), ("shop/urls.py", URLS)]:
        with (rig.folder / name).open("a") as file:
            file.write(text)
    manage("makemigrations", "files")
    manage("migrate")
    for user in ("alice", "bob"):
        manage("createsuperuser", "--noinput", "--username", user, "--email", f"{user}@example.com")
    return rig.start([sys.executable, "manage.py", "runserver", "--noreload", "127.0.0.1:18000"], "127.0.0.1", 18000)


def sign_in(browser, node, user):
    page = browser.new_context().new_page()
    page.goto(f"{node}/admin")
    page.fill("#id_username", user)
    page.fill("#id_password", "password")
    page.click("input[type=submit]")
    expect(page.locator("#user-tools strong")).to_have_text(user)
    return page


def test_two_users_sign_in_and_upload_and_never_see_each_others_pages(rig, browser):
    rig.demo("--origin", start_django(rig).url, "--no-delay")
    node = "http://127.0.1.1:7080"
    pages = {user: sign_in(browser, node, user) for user in ("alice", "bob")}

    for path in ["/admin/", "/admin/auth/user/", "/admin/password_change/"] * 4:
        for user, page in pages.items():
            assert "hit" not in page.goto(node + path).headers["cache-status"]
            expect(page.locator("#user-tools strong")).to_have_text(user)
    stranger = browser.new_context().new_page()
    stranger.goto(f"{node}/admin/")
    expect(stranger.locator("#id_username")).to_be_visible()
    assert "hit" in stranger.request.get(f"{node}/static/admin/css/base.css").headers["cache-status"]

    upload, page = os.urandom(20 << 20), pages["alice"]
    page.goto(f"{node}/admin/files/document/add/")
    page.set_input_files("#id_file", {"name": "report.bin", "mimeType": "application/octet-stream", "buffer": upload})
    page.click("input[name=_save]")
    expect(page.locator(".success")).to_contain_text("added successfully")
    assert page.request.get(f"{node}/media/report.bin").body() == upload

    page.click("#logout-form button")
    page.goto(f"{node}/admin/")
    expect(page.locator("#id_username")).to_be_visible()
