//! The cluster's one account at an authority.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use instant_acme::{Account, AccountBuilder, Error, ExternalAccountKey, Key, NewAccount};
use ringcdn_config::{Acme, ExternalAccount};
use rustls::pki_types::PrivatePkcs8KeyDer;

use super::context::Context;
use super::http::Client;
use super::records::{ACCOUNT, AccountRecord, id_of};

fn document_name(acme: &Acme) -> String {
    format!("{ACCOUNT}{}", id_of(&[&acme.directory]))
}

/// Registers the account first if there is none, which agrees to the authority's terms.
pub(super) async fn open(
    context: &Context,
    acme: &Acme,
    client: &Client,
) -> Result<Account, Error> {
    let _turn = context.account_turn.lock().await;
    let builder = Account::builder_with_http(Box::new(client.clone()));
    let directory = acme.directory.clone();
    let mut record: AccountRecord = context
        .documents
        .read(&document_name(acme))
        .unwrap_or_default();
    let contact = acme.email.as_ref().map(|email| format!("mailto:{email}"));
    let contacts: Vec<&str> = contact.as_deref().into_iter().collect();

    let account = match (record.url.clone(), &acme.external_account) {
        (Some(url), _) => builder.from_parts(url, key_of(&record)?, directory).await?,
        (None, Some(external)) => {
            let (account, key) = register_bound(builder, directory, &contacts, external).await?;
            record.key = key;
            record.email.clone_from(&acme.email);
            account
        }
        (None, None) => {
            // With the key on every node first, registering again can only give the same account.
            if record.key.is_empty() {
                record.key = BASE64.encode(Key::generate_pkcs8()?.1.secret_pkcs8_der());
                save(context, acme, &record).await;
            }
            let key = (
                Key::from_pkcs8_der(key_of(&record)?)?,
                key_of(&record)?.into(),
            );
            builder.create_from_key(key, directory).await?.0
        }
    };
    if record.url.is_none() {
        record.url = Some(account.id().to_owned());
        save(context, acme, &record).await;
    }
    if record.email != acme.email {
        account.update_contacts(&contacts).await?;
        record.email.clone_from(&acme.email);
        save(context, acme, &record).await;
    }
    Ok(account)
}

/// For an authority that no longer knows the account. The next [`open`] registers it again.
pub(super) fn forget_registration(context: &Context, acme: &Acme) {
    let name = document_name(acme);
    if let Some(AccountRecord { key, .. }) = context.documents.read(&name) {
        let record = AccountRecord {
            key,
            ..AccountRecord::default()
        };
        context.documents.write(&name, record, None);
    }
}

/// The library makes the key of a bound account itself, so that is known only afterwards.
async fn register_bound(
    builder: AccountBuilder,
    directory: String,
    contacts: &[&str],
    external: &ExternalAccount,
) -> Result<(Account, String), Error> {
    let hmac_key = BASE64.decode(external.hmac_key.expose());
    let hmac_key = hmac_key.map_err(|_| Error::KeyRejected)?;
    let binding = ExternalAccountKey::new(external.key_id.clone(), &hmac_key);
    let request = NewAccount {
        contact: contacts,
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) = builder.create(&request, directory, Some(&binding)).await?;
    Ok((
        account,
        BASE64.encode(credentials.private_key().secret_pkcs8_der()),
    ))
}

fn key_of(record: &AccountRecord) -> Result<PrivatePkcs8KeyDer<'static>, Error> {
    let key = BASE64.decode(&record.key);
    Ok(key.map_err(|_| Error::KeyRejected)?.into())
}

async fn save(context: &Context, acme: &Acme, record: &AccountRecord) {
    let written = context.documents.write(&document_name(acme), record, None);
    context.peers().publish(&[written]).await;
}
